"""A bound is valid whatever the witness, and nothing is claimed without one."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, by_hand, data, huber, least_squares, logistic, squares
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cvxpar
from cvxpar._core.model.point import Duals
from cvxpar._core.model.standard_form import Dimensions
from cvxpar._parse.reader import Reader
from cvxpar._proof.checks import conic
from cvxpar._proof.checks.cones import Cones
from cvxpar._proof.checks.fenchel import fenchel_bound
from cvxpar._proof.claims import trusted
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.backends.cutting_planes import CuttingPlanes
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses import dual_points, evidence, interior, repair, solver

RIDGE, WALLED = cvxpar.ridge(range(-3, 4)), cvxpar.convex(range(-3, 4))
exact = np.vectorize(Fraction, otypes=[object])


def exact_dual_value(A, b, par, lam, u, intercept):
    """The dual of sum_squares(A x + c - b) + lam * par(x) at u, made feasible, in fractions."""
    A, b, u, lam = exact(A), exact(b), exact(u), Fraction(lam)
    u = u - sum(u) / len(u) if intercept else u
    y = -A.T @ u
    if np.isfinite(par.slopes[0]):
        ends = lam * exact(par.slopes[[0, -1]])
        share = min([1, *(ends[int(each > 0)] / each for each in y if each)])
        u, y = share * u, share * y
    knots, values = exact(par.breakpoints), exact(par.value(par.breakpoints))
    return -u @ u / 4 - u @ b - sum(max(each * knots - lam * values) for each in y)


@pytest.mark.slow
@settings(max_examples=80)
@example(3294, cvxpar.convex(UNEVEN), 1e-3, 1e3, False)  # rounding hides which knot is the best
@given(
    st.integers(0, 10**6),
    st.sampled_from([RIDGE, WALLED, cvxpar.lasso(UNEVEN)]),
    st.sampled_from([0.3, 0.7, 0.1, 3.3, 30.0, 1e-3]),
    st.sampled_from([0, 1e3]),
    st.booleans(),
)
def test_fenchel_bounds_hold_in_exact_arithmetic(seed, par, lam, mean, intercept):
    A, b = data(12, 3, seed, spread=3, noise=1)
    A, x, c = A + mean, cp.Variable(3), cp.Variable() if intercept else 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x + c - b) + lam * par(x)))
    checked = []

    def spy(model, duals, **options):
        bound = fenchel_bound(model, duals, **options)
        checked.extend([(bound.duals.slopes, bound.value)] if bound.duals else [])
        return bound

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dual_points, "fenchel_bound", spy)
        patch.setattr(interior, "fenchel_bound", spy)
        result = cvxpar.solve(problem, "newton")
        x.value = np.clip(x.value + 0.1, -3, 3)
        wrong = cvxpar.certify(problem)
    proved = [exact_dual_value(A, b, par, lam, u, intercept) for u, _ in checked]
    # With an intercept, the entries of u sum to 0 only to rounding.
    slack = 1e-13 * intercept * (np.abs(A) @ np.abs(result[x]) + np.abs(b))
    for (u, bound), dual in zip(checked, proved):
        assert Fraction(bound) <= dual + Fraction(np.abs(u) @ slack)
    assert result.status == "optimal" and not wrong.optimal
    assert result.value <= max(proved) * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [squares, logistic, huber])
@pytest.mark.parametrize("par", [RIDGE, WALLED, cvxpar.PAR([0], [0], 0, 1)])
def test_any_dual_point_gives_a_valid_fenchel_bound(loss, par):
    (A, b), x, rng = data(8, 4, noise=2), cp.Variable(4), np.random.default_rng(0)

    def build(p):
        limits = [cp.sum(x) == 1, x[0] >= -0.3, x[:3] <= 2]
        return cp.Problem(cp.Minimize(loss(A, b, x) + cp.square(x[3]) + 0.3 * p(x)), limits)

    optimum, model = by_hand(build, par).value, Reader(build(par)).read()
    bounds = [
        fenchel_bound(model, Duals(size * rng.normal(size=8), size * rng.normal(size=1))).value
        for size in np.geomspace(1e-3, 1e3, 200)
    ]
    assert -np.inf < max(bounds) <= optimum


def test_a_dual_point_on_an_end_slope():
    """(0.3 * 3.5) / 0.3 > 3.5, so the shrunk dual point seems to lie beyond the end slope."""
    for lam in (0.3, 0.7, 0.1, 1.1):
        problem, x = least_squares(np.eye(1), np.array([9.0]), RIDGE, lam)
        x.value = np.array([0.5])
        optimum = (3.5 * lam) ** 2 / 2 + lam * RIDGE.value(9 - 3.5 * lam)
        assert cvxpar.certify(problem).lower_bound == pytest.approx(optimum, rel=1e-12)


def test_a_nonconvex_par_cut_by_a_bound():
    x, par = cp.Variable(value=0.0), cvxpar.nonconvex([0, 1, 2])
    problem = cp.Problem(cp.Minimize(par(x) - 1.5 * x), [x <= 1.4])
    assert -np.inf < cvxpar.certify(problem).lower_bound <= 0.4 - 1.5 * 1.4


CONES = {
    "soc": (Dimensions(soc=[3]), lambda s: cp.SOC(s[0], s[1:])),
    "exp": (Dimensions(exp=1), lambda s: cp.ExpCone(*s)),
    "power": (Dimensions(p3d=[0.3]), lambda s: cp.PowCone3D(*s, 0.3)),
    "psd": (
        Dimensions(psd=[2]),
        lambda s: cp.bmat([[s[0], s[1] / 2**0.5], [s[1] / 2**0.5, s[2]]]) >> 0,
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_into_dual_lands_in_the_dual_cone(name):
    (dims, cone), s, z = CONES[name], cp.Variable(3), cp.Parameter(3)
    cones, least = Cones(dims), cp.Problem(cp.Minimize(z @ s), [cone(s), cp.norm(s) <= 1])
    for point in np.random.default_rng(0).normal(size=(25, 3)):
        z.value = point
        inside = least.solve(cp.CLARABEL) > -1e-7
        z.value = cones.into_dual(point)
        assert least.solve(cp.CLARABEL) > -1e-7 and np.allclose(z.value, point) == inside


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [cp.norm1, cp.norm, cp.log_sum_exp, lambda r: cp.sum(cp.power(cp.abs(r), 1.7, approx=False))],
)
@pytest.mark.parametrize("par", [RIDGE, WALLED])
def test_any_conic_witness_gives_a_valid_bound(loss, par):
    (A, b), x, rng = data(8, 3, noise=2), cp.Variable(3), np.random.default_rng(0)
    build = lambda p: cp.Problem(cp.Minimize(loss(A @ x - b) + 3 * p(x)))  # noqa: E731
    optimum, program = by_hand(build, par).value, Program(Reader(build(par)).read())
    backend = Backend()
    witness = solver.solve_program(program, CuttingPlanes(program).problem(), backend).witness
    raw, repaired = [], []
    for size in np.geomspace(1e-9, 1, 19):
        perturbed = replace(witness, z=witness.z * (1 + size * rng.normal(size=witness.z.size)))
        raw.append(program.unit * conic.dual_value(perturbed)[0] + program.constant)
        repaired.append(
            program.unit * repair.checked_bound(perturbed, backend.clock) + program.constant
        )
    assert max(raw) == -np.inf  # nothing bounds the epigraph variables
    assert max(repaired) <= optimum + 1e-9 and repaired[0] == pytest.approx(optimum)


def lying_clarabel(monkeypatch, **lies):
    """Clarabel, with each named field of its answer passed through a function."""
    honest = solver.run_clarabel
    names = ("status", "x", "s", "z", "obj_val", "obj_val_dual", "r_prim", "r_dual", "iterations")

    def lying(*args):
        raw = honest(*args)
        fields = {name: lies.get(name, lambda x: x)(getattr(raw, name)) for name in names}
        return SimpleNamespace(solve_time=0.0, **fields)

    monkeypatch.setattr(solver, "run_clarabel", lying)


def median_regression():
    (A, b), x = data(20, 3, noise=1), cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 0.3 * RIDGE(x)))


def test_a_solver_that_stops_early_proves_no_more_than_it_reached(monkeypatch):
    optimum = median_regression().solve(cp.CLARABEL)
    monkeypatch.setattr(solver, "_ATTEMPTS", [{"max_iter": 2}])
    lying_clarabel(monkeypatch, status=lambda status: "Solved", r_dual=lambda r: 0.0)
    result = cvxpar.solve(median_regression(), "conic", polish=False)
    assert result.status == "limit" and result.lower_bound < optimum < result.value


@pytest.mark.parametrize("verdict", ["PrimalInfeasible", "DualInfeasible"])
def test_a_false_verdict_is_not_passed_on(monkeypatch, verdict):
    lying_clarabel(monkeypatch, status=lambda status: verdict)
    result = cvxpar.solve(median_regression(), "conic")
    assert result.status == "limit" and "not proved" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("gain", [cp.sqrt, cp.log, lambda t: cp.power(t, 0.9, approx=False)])
def test_unbounded_without_a_ray_has_no_bound(gain):
    x, t = cp.Variable(2), cp.Variable()
    result = cvxpar.solve(cp.Problem(cp.Minimize(RIDGE(x) - gain(t))))
    assert result.status in ("limit", "unbounded") and result.lower_bound == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("lam", [1e-8, 1e-10])
def test_a_distant_optimum_is_not_cut_off(seed, lam):
    """The fit is exact only far out along a direction in which the loss is almost flat."""
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    A, far = rng.normal(size=(20, 1)) + 1e-6 * rng.normal(size=(20, 3)), 1e5 * np.array([1, 1, -2])
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - A @ far) / 20 + lam * RIDGE(x)))
    result, known = cvxpar.solve(problem), lam * RIDGE.value(far).sum()
    assert result.lower_bound <= known * (1 + 1e-9)
    assert result.status != "optimal" or result.value <= known * (1 + 1e-5)


@pytest.mark.parametrize("price", [1e-3, 1e-4, 1e-5])
def test_rounding_is_charged_where_the_optimum_is_large(price):
    t = cp.Variable()
    result = cvxpar.solve(
        cp.Problem(cp.Minimize(price * cvxpar.symmetric([0], [1])(t) - cp.sqrt(t)))
    )
    assert -np.inf < result.lower_bound <= -0.25 / price * (1 - 1e-9)


def test_a_bound_above_a_feasible_value_is_thrown_away(monkeypatch):
    problem, x = least_squares(*data(10, 4), WALLED, 0.1)
    x.value = np.ones(4)
    monkeypatch.setattr(evidence, "dual_bound", lambda *args: trusted(1e3, "a bug"))
    with pytest.warns(RuntimeWarning, match="a bug"):
        judged = cvxpar.certify(problem)
    assert not judged.optimal and judged.lower_bound <= cvxpar.solve(problem, "conic").value


def test_only_a_reported_bound_of_branch_and_bound_counts():
    (A, b), x = data(12, 8, spread=1, noise=3), cp.Variable(8, integer=True, bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 0.1 * WALLED(x)))
    optimum = cvxpar.solve(problem).value
    for gap, status in ((0.9, "stationary"), (0.0, "optimal")):
        options = {"scipy_options": {"mip_rel_gap": gap}}
        result = cvxpar.solve(problem, solver="SCIPY", solver_options=options, tol=1e-3)
        assert result.status == status and result.lower_bound <= optimum * (1 + 1e-9)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_discount_tables_and_their_envelopes(seed):
    rng, tables = np.random.default_rng(seed), []
    for _ in range(2):
        amounts = np.r_[0, np.sort(rng.choice(np.arange(1, 30), 3, replace=False)), 30]
        prices = rng.uniform(9, 11) - np.cumsum(rng.choice([0, 1e-12, -1e-10, 1e-9, 0.5], 4))
        tables.append(cvxpar.PAR(amounts, np.r_[0, np.cumsum(prices * np.diff(amounts))]))
    x, first = cp.Variable(2), np.arange(0, 21.5, 0.5)  # every breakpoint, and the constraint's end
    for pars in (tables, [table.envelope() for table in tables]):
        optimum = np.min(pars[0].value(first) + pars[1].value(25 - first))
        cost = cp.Minimize(pars[0](x[0]) + pars[1](x[1]))
        result = cvxpar.solve(cp.Problem(cost, [cp.sum(x) == 25, x[0] + 4 * x[1] >= 37]), "global")
        assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-7)
        assert result.lower_bound <= optimum * (1 + 1e-9)


def test_a_short_piece_does_not_bend_its_neighbours():
    knots = np.array([0, 1e3, 1e3 + 1e-9, 2e3])
    values = np.r_[0, np.cumsum(np.array([1, 1.00005, 1.0001]) * np.diff(knots))]
    points = np.array([500, 1500])
    assert cvxpar.PAR(knots, values).value(points) == pytest.approx(
        np.interp(points, knots, values), rel=1e-13
    )
