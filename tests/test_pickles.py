"""What a release stored still opens, and what is stored today names only lasting paths."""

import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, data, least_squares
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import cvxpar
from cvxpar import estimators

FORMAT_1 = Path(__file__).parent / "data" / "format_1"
NUMBERS = json.loads((FORMAT_1 / "numbers.json").read_text())
FORMAT_2 = FORMAT_1.with_name("format_2")
NUMBERS_2 = json.loads((FORMAT_2 / "numbers.json").read_text())
PROBLEMS = {
    "problem": "convex_par",
    "compiled_problem": "convex_par",
    "nonconvex_problem": "bridge_par",
}

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def stored(name, folder=FORMAT_1):
    return (folder / f"{name}.pickle").read_bytes()


@pytest.mark.parametrize(
    ("name", "family"), [("convex_par", cvxpar.convex), ("bridge_par", cvxpar.bridge)]
)
def test_a_stored_par(name, family):
    par, then, grid = pickle.loads(stored(name)), NUMBERS[name], NUMBERS["grid"]
    without_id = re.sub(r", id=[0-9a-f]{10}\)$", ")", repr(par))
    assert without_id == then["repr"] and {par} == {family(then["levels"])}
    assert_array_equal(par.slopes, then["slopes"])
    assert_allclose(par.value(grid), then["value"], rtol=1e-15)
    assert_allclose(par.prox(grid, 0.3), then["prox"], rtol=1e-15)


def assert_same(result, then):
    assert str(result) == then["str"] and len(result.trace) == 0
    assert (result.value, result.lower_bound) == (then["value"], then["lower_bound"])
    assert_array_equal(result[cp.Variable(4, var_id=10**9, name="x")], then["x"])
    assert_array_equal(result.history.objective, then["objectives"])
    assert_array_equal(result.certificate.table.negative_gradient, then["negative_gradient"])


def test_a_stored_result_and_certificate():
    result = pickle.loads(stored("result"))
    assert_same(result, NUMBERS["result"])
    assert all(result.plot(kind).lines for kind in ("solution", "certificate", "history"))
    assert str(pickle.loads(stored("certificate"))) == NUMBERS["certificate"]


def test_a_stored_path():
    path = pickle.loads(stored("path"))
    for result, then in zip(path, NUMBERS["path"], strict=True):
        assert_same(result, then)
    assert_array_equal(path[1:].values, [0.5, 0.2])
    assert path.plot().get_xlabel() == "lam"


@pytest.mark.slow
@pytest.mark.parametrize("name", estimators.__all__)
def test_a_stored_estimator_predicts_prints_clones_and_refits(name):
    model, then, A = pickle.loads(stored(name)), NUMBERS[name], np.array(NUMBERS["A"])
    assert_array_equal(model.coef_, then["coef"])
    assert_allclose(model.predict(A), then["predictions"], rtol=1e-12)
    assert repr(model).startswith(f"{name}(") and name in model._repr_html_()
    for each in (clone(model), model):
        assert_allclose(each.fit(A, then["y"]).coef_, then["coef"], atol=1e-6)


class Inert(dict):
    """Stands in for a class or function of CVXPY or SciPy, whatever its version needs."""

    __hash__ = object.__hash__

    def __init__(self, *args):
        pass

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return Inert

    def __setstate__(self, state):
        vars(self).update(state if isinstance(state, dict) else {})


class OurPart(pickle.Unpickler):
    """Loads cvxpar's objects for real and lists their paths. Other libraries' stay inert."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.paths = set()
        self.loaded = self.load()

    def find_class(self, module, name):
        if module.startswith(("cvxpy", "scipy")):
            return type("Inert", (Inert,), {})
        self.paths |= {f"{module}.{name}"} if module.startswith("cvxpar") else set()
        return super().find_class(module, name)


def nodes(node):
    yield node
    for child in vars(node).get("args", ()):
        yield from nodes(child)


@pytest.mark.parametrize("name", PROBLEMS)
def test_our_part_of_a_stored_problem(name):
    par = pickle.loads(stored(PROBLEMS[name]))
    new, objective = par.elementwise(cp.Variable(4)), OurPart(stored(name)).loaded._objective
    (atom,) = (node for node in nodes(objective) if type(node) is type(new))
    assert atom.get_data() == [par]
    assert_allclose(atom.numeric([np.array(NUMBERS["grid"])]), NUMBERS[PROBLEMS[name]]["value"])
    assert set(vars(new)) - set(vars(cp.abs(new.args[0]))) <= set(vars(atom))


@pytest.mark.skipif(
    cp.__version__ != NUMBERS["cvxpy"], reason="CVXPY's own pickles are tied to its version"
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stored_problem_solves(name):
    problem = pickle.loads(stored(name))
    if name != "nonconvex_problem":
        assert problem.solve(cp.SCS, eps=1e-9) == pytest.approx(NUMBERS[name])
    assert cvxpar.solve(problem, "global").value == pytest.approx(NUMBERS[name])


def test_a_stored_stack():
    stack, then, grid = (
        pickle.loads(stored("stack", FORMAT_2)),
        NUMBERS_2["stack"],
        NUMBERS_2["grid"],
    )
    assert_allclose(stack.value(grid), then["value"], rtol=1e-15)
    assert_allclose(stack.prox(grid, 0.3), then["prox"], rtol=1e-15)
    x = cp.Variable(4)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - grid[3]) / 0.6 + stack(x))))
    assert_allclose(result[x], then["prox"][3], atol=1e-7)


def test_a_stored_result_of_a_search():
    result = pickle.loads(stored("result", FORMAT_2))
    assert_same(result, NUMBERS_2["result"])
    assert result.method == NUMBERS_2["result"]["method"] == "search"


def test_a_stored_estimator_with_a_count():
    model, then = pickle.loads(stored("estimator", FORMAT_2)), NUMBERS_2["estimator"]
    A, b = np.array(NUMBERS_2["A"]), NUMBERS_2["b"]
    assert model.max_nonzero == np.count_nonzero(model.coef_) == 2
    assert_allclose(model.predict(A), then["predictions"], rtol=1e-12)
    assert_allclose(clone(model).fit(A, b).coef_, then["coef"], atol=1e-6)


def test_a_stored_problem_with_gaps_and_a_count():
    content = stored("problem", FORMAT_2)
    assert "cvxpar._ParAtom" in OurPart(content).paths
    if cp.__version__ == NUMBERS_2["cvxpy"]:  # CVXPY's own pickles are tied to its version
        result = cvxpar.solve(pickle.loads(content))
        assert result.status == "optimal"
        assert result.value == pytest.approx(NUMBERS_2["result"]["value"])


def test_new_pickles_name_only_lasting_paths():
    (A, b), par, lam = data(8, 3), cvxpar.convex(UNEVEN), cp.Parameter(nonneg=True)
    (problem, x), iterates = least_squares(A, b, par, lam), []
    path = cvxpar.path(problem, lam, [1, 0.1], callback=iterates.append)
    problem.solve(cp.SCS)
    with pytest.raises(cp.error.DCPError) as refusal:
        cvxpar.solve(cp.Problem(cp.Maximize(cp.norm(x) + par(x))))
    fitted = estimators.PARRegressor(par).fit(A, b)
    content = pickle.dumps([problem, path, iterates, refusal.value, fitted])
    assert {path.removeprefix("cvxpar.") for path in OurPart(content).paths} == {
        *("PAR", "Certificate", "Path", "Result", "estimators.PARRegressor"),
        *("_ParAtom", "_par_canon", "_Iterate", "_NotDCPError", "_Trace", "_TraceItem"),
        "_RowNames",
    }
    assert pickle.loads(content)[0].solve(cp.CLARABEL) == pytest.approx(path[-1].value)


def test_an_old_path_opens_before_cvxpar_is_imported():
    code = "import pickle; print(pickle.loads(b'ccvxpar._modelling.atom\\nParAtom\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"ParAtom"]


def test_an_old_refusal_opens():
    assert issubclass(pickle.loads(b"ccvxpar._modelling.reader\nNotDCPError\n."), cp.error.DCPError)
