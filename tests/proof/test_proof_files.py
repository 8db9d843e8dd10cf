"""What `certify(proof=...)` writes, judged by the checker and by independent optima."""

import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, all_points, by_hand, data, global_by_enumeration, least_squares, squares
from proof_cases import check, lone_check, proved

import cvxpar
from cvxpar._proof_file import leaves, tree

A, b = data(14, 5)
LABELS = np.sign(b)
COUNTS = np.arange(14.0) % 4
WALLED = cvxpar.convex(range(-3, 4))

# Each takes the scores t, which have an intercept, and the variable x.
LOSSES = {
    "squares": lambda t, x: cp.sum_squares(t - b) / 28,
    "norm squared": lambda t, x: cp.norm(t - b) ** 2 + cp.sum(cp.square(x)),
    "form": lambda t, x: cp.quad_form(x - 1, A.T @ A) + cp.sum_squares(t[0]),
    "cross-entropy": lambda t, x: cp.sum(cp.logistic(t) - cp.multiply(b > 0, t)),
    "huber": lambda t, x: cp.sum(cp.huber(t - b, 0.3)),
    "squared hinge": lambda t, x: cp.sum_squares(cp.pos(1 - cp.multiply(LABELS, t))),
    "absolute": lambda t, x: cp.norm1(t - b) + cp.tv(x),
    "quantile": lambda t, x: cp.sum(cp.maximum(0.8 * (b - t), 0.2 * (t - b))),
    "largest": lambda t, x: cp.norm_inf(t - b) + cp.max(cp.abs(x)) - cp.min(x),
    "norms": lambda t, x: cp.sum(cp.norm(cp.reshape(t - b, (2, 7), order="F"), axis=0)),
    "poisson": lambda t, x: cp.sum(cp.exp(t)) - COUNTS @ t,
    "softmax": lambda t, x: cp.sum(cp.log_sum_exp(cp.vstack([t - b, b - t]), axis=0)),
    "logarithms": lambda t, x: cp.sum_squares(t) - np.arange(5) @ cp.log(x) - cp.log1p(x[0]),
    "entropy": lambda t, x: cp.sum_squares(t - b) + cp.sum(cp.kl_div(x, 2) - cp.entr(x + 1)),
    "divergence": lambda t, x: cp.sum_squares(t - b) + cp.sum(cp.kl_div(np.arange(5.0), x + 1)),
    "powers": lambda t, x: cp.sum((t - b) ** 4) + cp.sum(x**1.5 - cp.sqrt(x) + cp.inv_pos(x + 1)),
}
RULES = {
    "none": lambda x: [],
    "linear": lambda x: [cp.sum(x) == 1, A[:3] @ x <= 0.5, x <= np.inf],
    "balls": lambda x: [cp.norm(x) <= 1.5, cp.quad_form(x, A.T @ A) <= 9],
    "budget": lambda x: [cp.norm1(x) + cp.max(x) <= 2, cp.abs(x) <= 0.9],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def fit(loss, rules, par):
    x, c = cp.Variable(5, name="x"), cp.Variable(name="c")
    return cp.Problem(cp.Minimize(LOSSES[loss](A @ x + c, x) + 0.3 * par(x)), RULES[rules](x))


@pytest.mark.parametrize(
    ("loss", "rules"),
    [
        *((loss, "none") for loss in LOSSES),
        *((loss, rules) for loss in ("squares", "absolute") for rules in list(RULES)[1:]),
    ],
)
@pytest.mark.parametrize("par", [WALLED, cvxpar.lasso([-1, 0, 1])], ids=["walled", "open"])
def test_every_recognised_model_is_proved_everywhere(path, loss, rules, par):
    problem = fit(loss, rules, par)
    cvxpar.solve(problem)
    certificate, proof = proved(problem, path)
    optimum = by_hand(lambda par: fit(loss, rules, par), par).value
    assert certificate.optimal and proof["claim"]["radius"] is None
    assert certificate.lower_bound == pytest.approx(optimum, rel=2e-6)


def test_without_the_exact_correction_an_intercept_needs_a_radius(path, monkeypatch):
    monkeypatch.setattr(leaves, "corrected", lambda balance, *_: map(Fraction, balance.duals))
    problem = fit("squares", "none", WALLED)
    cvxpar.solve(problem)
    certificate, proof = proved(problem, path)
    assert certificate.optimal and proof["claim"]["radius"]["c"] > 1000
    assert "radius" in certificate.bound_source and "radius" in check(path)[1]


@pytest.mark.parametrize("par", [WALLED, cvxpar.ridge([0, 1])], ids=["walled", "open"])
def test_a_singular_form_needs_walls_or_a_radius(path, par):
    x = cp.Variable(5)
    risk = cp.quad_form(x, cp.psd_wrap(A[:2].T @ A[:2]))
    problem = cp.Problem(cp.Minimize(risk + par(x - 0.4)), [cp.sum(x) == 4])
    value = cvxpar.solve(problem).value
    certificate, proof = proved(problem, path)
    assert certificate.optimal and certificate.value == pytest.approx(value)
    assert (proof["claim"]["radius"] is None) == (par is WALLED)


def test_a_radius_hides_no_better_point(path):
    x = cp.Variable(2, value=np.zeros(2))
    problem = cp.Problem(
        cp.Minimize(cp.norm1(np.array([[1, 1], [1, 1 + 1e-11]]) @ x - np.array([1, -1])))
    )
    certificate, _ = proved(problem, path)
    assert not certificate.optimal and certificate.lower_bound < 1e-4

    x, u = cp.Variable(31), cp.Variable(30)
    doubling = [x[0] == 1, x[1:] == 2 * x[:-1] - u]
    with pytest.raises(ValueError, match="not proved infeasible"):
        cvxpar.certify(cp.Problem(cp.Minimize(cvxpar.convex([0, 0.1])(u)), doubling), proof=path)


@pytest.mark.slow
def test_a_long_running_sum_stays_sparse_and_a_long_horizon_is_proved(path):
    steps = np.sin(np.arange(600) / 40)
    u = cp.Variable(600)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(u) - 30 * steps) + WALLED(u)))
    cvxpar.solve(problem)
    certificate, proof = proved(problem, path)
    assert certificate.optimal and not proof["claim"]["radius"] and path.stat().st_size < 400_000

    place, speed = cp.Variable(601), cp.Variable(601)
    rules = [
        place[1:] == 0.999 * place[:-1] + 0.1 * speed[:-1],
        speed[1:] == 0.999 * speed[:-1] + 0.1 * u,
    ]
    rules += [place[0] == 1, speed[0] == 0, place[-1] == 0, speed[-1] == 0]
    problem = cp.Problem(cp.Minimize(WALLED(u)), rules)
    cvxpar.solve(problem)
    certificate, proof = proved(problem, path)
    assert certificate.optimal and min(proof["claim"]["radius"].values()) > 1e9


def test_the_file_shows_the_users_own_names_and_numbers(path):
    x = cp.Variable(5, name="taps")
    problem = cp.Problem(cp.Minimize(squares(A, b, x) + WALLED(x / 3)), [cp.sum(x) <= 1])
    cvxpar.solve(problem)
    before = x.value.copy(), problem.status, problem.constraints[0].dual_value
    _, proof = proved(problem, path)
    assert set(proof) == {"format", "problem", "point", "witness", "claim"}
    assert proof["point"] == {"taps": x.value.tolist()}
    loss, penalty = (term["argument"]["matrices"]["taps"] for term in proof["problem"]["terms"])
    assert loss["rows"] == A.tolist() and penalty["entries"][0] == [0, 0, "1/3"]
    assert (
        np.array_equal(x.value, before[0])
        and (problem.status, problem.constraints[0].dual_value) == before[1:]
    )
    shown = lone_check(path, "--show")
    assert (
        shown.returncode == 0
        and "constraints[0]: 1 taps[0]" in shown.stdout
        and "optimal" in shown.stdout
    )


def test_the_claims_are_exactly_true(path):
    x = cp.Variable(3)
    target = [0.1, 1.6, 2.2]
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - np.array(target)) - cp.norm1(x)))
    x.value = np.array([0.0, 1.0, 2.0])
    certificate, _ = proved(problem, path)
    exact = [Fraction(each) for each in target]
    optimum = -(exact[0] ** 2) - sum(each - Fraction(1, 4) for each in exact[1:])
    assert not certificate.optimal and certificate.gap == pytest.approx(0.1)
    assert 0 <= Fraction(certificate.lower_bound) - optimum < 1e-6


def test_matrices_structure_stacks_and_complex_variables(path):
    S, z = cp.Variable((2, 2), symmetric=True), cp.Variable(2, complex=True)
    w = cp.Variable(2, bounds=[-1, 0.4], name="twin")
    twin = cp.Variable(name="twin", nonneg=True)
    pars = cvxpar.stack([cvxpar.convex([-1, 0, 2]), cvxpar.ridge([0, 0.3, 0.5, 4])])
    cost = cp.sum_squares(sp.csr_array(A[:3, :2]) @ S - A[3:6, :2]) + WALLED(S) + pars(w - 1)
    cost += cp.sum_squares((A[:2, :2] + 1j * A[2:4, :2]) @ z - 1j) + cp.norm1(z) + twin
    problem = cp.Problem(cp.Minimize(cost), [z[0] == w[0] + 0.1j])
    value = cvxpar.solve(problem).value
    certificate, proof = proved(problem, path)
    assert certificate.optimal and certificate.value == pytest.approx(value)
    assert {"twin", "twin#2", f"{z.name()}.imag"} < set(proof["point"])


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda x: (cp.sum_largest(x, 2) + cp.sum_squares(x), []), "sum_largest"),
        (lambda x: (cp.norm(x, 3), []), "p = 3"),
        (lambda x: (cp.sum(x), [cp.SOC(cp.Constant(1), x)]), "SOC"),
        (lambda x: (cvxpar.allowed([1, 2])(x) - cp.sum(cp.exp(x)), []), "exp"),
    ],
)
def test_another_atom_is_refused_by_name_and_nothing_is_written(path, build, name):
    x = cp.Variable(3, value=np.ones(3))
    cost, rules = build(x)
    path.write_text("mine")
    with pytest.raises(ValueError, match=name):
        cvxpar.certify(cp.Problem(cp.Minimize(cost), rules), proof=path, discrete=True)
    assert path.read_text() == "mine" and list(path.parent.iterdir()) == [path]


def test_a_bad_path_or_a_missing_point_is_named(path):
    problem, x = least_squares(A, b, WALLED, 0.1)
    with pytest.raises(ValueError, match="has no value"):
        cvxpar.certify(problem, proof=path)
    x.value = np.zeros(5)
    for proof, error in [
        (True, TypeError),
        (path.parent, IsADirectoryError),
        (path / "a", FileNotFoundError),
    ]:
        with pytest.raises(error, match="proof"):
            cvxpar.certify(problem, proof=proof)
    assert not path.exists()


@pytest.mark.parametrize(
    "rules",
    [
        lambda x: [A[0] @ x <= 1, A[0] @ x >= 2],
        lambda x: [cp.sum(x) >= 16],
        lambda x: [cp.norm(x) <= 1, cp.sum(x) >= 3],
        lambda x: [cvxpar.l0()(x) <= 1, cp.sum(x) >= 4],
    ],
    ids=["rows", "walls", "ball", "count"],
)
@pytest.mark.parametrize("has_point", [False, True])
def test_an_infeasible_model_gets_a_proof_without_a_point(path, rules, has_point):
    problem, x = least_squares(A, b, WALLED, 0.1, rules)
    x.value = np.zeros(5) if has_point else None
    certificate, proof = proved(problem, path)
    assert proof["claim"]["infeasible"] and proof["point"] is None and not proof["claim"]["radius"]
    assert certificate.lower_bound == np.inf and not certificate.feasible


def test_a_point_that_misses_gets_its_violation_and_the_true_bound(path):
    problem, x = least_squares(A, b, WALLED, 0.1, lambda x: [cp.sum(x) == 1])
    optimum = cvxpar.solve(problem).value
    x.value = np.zeros(5)
    certificate, proof = proved(problem, path)
    assert not certificate.feasible and proof["claim"]["violation"] == 1
    assert certificate.lower_bound == pytest.approx(optimum)


@pytest.mark.parametrize("family", [cvxpar.quasiconvex, cvxpar.nonconvex])
@pytest.mark.parametrize("shift", [0, 0.3])
def test_a_tree_finds_the_nonconvex_optimum_from_any_point(path, family, shift):
    B, y = data(6, 3, 1)
    par = family([-1, 0, 2])
    problem, x = least_squares(B, y, par, 0.6)
    cvxpar.solve(problem, "global")
    x.value = x.value + shift
    certificate, proof = proved(problem, path)
    assert certificate.optimal == (not shift) and len(proof["witness"]) > 1
    assert certificate.lower_bound == pytest.approx(global_by_enumeration(B, y, par, 0.6), rel=2e-6)


def test_a_tree_proves_levels_in_lots(path):
    x, lot = cp.Variable(5), np.array([0.1, 1, 3, 0.7, 2])
    problem = cp.Problem(
        cp.Minimize(squares(A, b, x) + cvxpar.nonconvex(UNEVEN)(x / lot)), [cp.sum(x) <= 1]
    )
    cvxpar.quantize(problem)
    points = all_points(UNEVEN, 5) * lot
    optimum = np.min(np.sum((points @ A.T - b) ** 2, axis=1)[points.sum(axis=1) <= 1]) / 28
    certificate, _ = proved(problem, path, discrete=True)
    assert certificate.optimal and certificate.lower_bound == pytest.approx(optimum)


@pytest.mark.parametrize("spelling", ["count", "booleans", "groups"])
def test_a_tree_proves_the_best_subset(path, spelling):
    x, on = cp.Variable(5), cp.Variable(5, boolean=True)
    rules = {
        "count": [cvxpar.l0()(x) <= 2],
        "booleans": [cp.abs(x) <= 1e7 * on, cp.sum(on) <= 2],
        "groups": [cvxpar.l0()(cp.norm(cp.vstack([x, 2 * x]), axis=0)) <= 2],
    }
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), rules[spelling])
    cvxpar.solve(problem)
    optimum = min(np.linalg.lstsq(A[:, [i, j]], b)[1][0] for i in range(5) for j in range(i))
    certificate, proof = proved(problem, path)
    assert certificate.optimal and certificate.lower_bound == pytest.approx(optimum)
    assert proof["claim"]["radius"] is None


def test_an_argument_that_rounding_keeps_off_a_jump_is_listed(path):
    x = cp.Variable(2, value=np.array([0.3, 1.0]))
    problem = cp.Problem(cp.Minimize(cvxpar.l0()(10 * x - 3) + cp.abs(x[1] - 1) * 9))
    certificate, proof = proved(problem, path)
    assert certificate.optimal and certificate.value == 1
    assert len(proof["claim"]["moved"]) == 1 and 0 < proof["claim"]["violation"] < 1e-15


def test_a_discrete_optimum_of_zero_is_proved(path):
    x = cp.Variable(2)
    size = cvxpar.allowed([0, 0.1, 0.2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.1, 0.2]) + size(x)))
    x.value = np.array([0.1, 0.2])
    certificate, _ = proved(problem, path, discrete=True)
    assert certificate.optimal and certificate.lower_bound == 0


@pytest.mark.parametrize(
    ("value", "last_line"),
    [
        (1.0, "So the point is optimal"),
        (1.5, "does not show that the point is optimal"),
        (0.5, "does not show that the point is feasible"),
        (3.0, "does not show that the point is feasible"),
    ],
)
def test_the_checker_says_what_is_not_proved(path, value, last_line):
    x = cp.Variable(value=value)
    proved(cp.Problem(cp.Minimize(cvxpar.convex([0, 1, 2])(x)), [x >= 1]), path)
    assert last_line in check(path)[1].splitlines()[-1]


@pytest.mark.parametrize("limit", [0, 0.3, None])
def test_a_tree_that_is_cut_short_proves_what_it_has_reached(path, monkeypatch, limit):
    monkeypatch.setattr(tree, "_WORK", 3e5)
    problem, x = least_squares(*data(25, 25), cvxpar.nonconvex(range(-7, 8)), 1.0)
    x.value = np.zeros(25)
    certificate, _ = proved(problem, path, discrete=True, time_limit=limit)
    assert certificate.feasible and not certificate.optimal
    assert -1e-6 <= certificate.lower_bound < cvxpar.quantize(problem).value


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quasiconvex", "nonconvex", "levels", "gaps"])
def test_a_dozen_entries_close(path, kind):
    B, y = data(30, 12, spread=1.5, noise=0.5)
    par = getattr(cvxpar, kind, cvxpar.nonconvex)(range(-3, 4))
    problem, x = least_squares(B, y, par, 0.3)
    if kind == "gaps":
        cost = cp.sum_squares(B @ x) + cvxpar.allowed([0, (0.1, 0.4)])(x)
        problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, cvxpar.l0()(x) <= 4])
    result = (cvxpar.quantize if kind == "levels" else cvxpar.solve)(problem, "global")
    certificate, _ = proved(problem, path, discrete=kind == "levels")
    assert certificate.optimal and certificate.lower_bound == pytest.approx(result.value)


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_the_tree_serves_global_without_scip(monkeypatch, call):
    B, y = data(7, 4, 2)
    x, par = cp.Variable(4), cvxpar.nonconvex(UNEVEN)
    problem = cp.Problem(cp.Minimize(cp.norm(B @ x - y) + 2 * par(x)), [cp.norm(x) <= 3])
    optimum = call(problem, "global").value
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    result = call(problem, "global")
    assert result.status == "optimal" and result.value == pytest.approx(optimum)


def test_the_tree_serves_global_on_atoms_that_scip_cannot_take():
    x, par = cp.Variable(2), cvxpar.nonconvex([-1, 0, 1])
    B = A[:, :2]
    result = cvxpar.solve(
        cp.Problem(cp.Minimize(cp.sum(cp.exp(B @ x)) - COUNTS @ B @ x + 9 * par(x))), "global"
    )
    points = all_points(np.arange(-200, 201) / 100, 2)
    values = (
        np.exp(points @ B.T).sum(axis=1) - points @ B.T @ COUNTS + 9 * par.value(points).sum(axis=1)
    )
    assert result.status == "optimal" and values.min() - 0.01 < result.value <= values.min() + 1e-9
    assert "own branch and bound" in [item.step for item in result.trace]


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parents[1].glob("data/proof_1/*.json")), ids=lambda p: p.stem
)
def test_a_stored_proof_still_verifies(stored):
    claim = json.loads(stored.read_text())["claim"]
    status, printed = check(stored, "--show")
    assert status == 0 and ("optimal" in printed) == claim["optimal"] != claim["infeasible"]


@pytest.mark.slow
def test_the_checker_runs_as_a_module_without_a_warning():
    stored = Path(__file__).parents[1] / "data/proof_1/tree.json"
    run = subprocess.run(
        [sys.executable, "-m", "cvxpar.verify", stored], capture_output=True, check=True
    )
    assert b"optimal" in run.stdout and not run.stderr
