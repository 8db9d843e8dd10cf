"""Sparse convex models in several spellings, against the same model by hand on Clarabel."""

import tracemalloc
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import by_hand, data
from numpy.testing import assert_allclose

import cvxpar
from cvxpar._parse.reader import Reader
from cvxpar._run.clock import Clock
from cvxpar._solvers.convex import estimates
from cvxpar._solvers.interior import method
from cvxpar._solvers.witnesses.interior import interior_minimum

PAR = cvxpar.convex(range(-3, 4))


def answering_step(result):
    return next(item.step for item in result.trace if item.outcome == "gave its answer")


def check(build, step="interior point"):
    """Solve build(PAR), and compare its value with Clarabel's. Return both problems."""
    problem, reference = build(PAR), by_hand(build, PAR)
    result = cvxpar.solve(problem)
    assert (result.status, answering_step(result)) == ("optimal", step)
    assert result.value == pytest.approx(reference.value, rel=1e-7)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-9)
    assert max(np.max(each.residual) for each in problem.constraints) < 1e-7
    return problem, reference


def control(par, steps=60, start=4.0):
    rng = np.random.default_rng(0)
    A, B = np.linalg.qr(rng.normal(size=(6, 6)))[0] * 0.98, rng.normal(size=(6, 2)) / 4
    X, U = cp.Variable((6, steps + 1)), cp.Variable((2, steps))
    rules = [X[:, 0] == start, X[:, 1:] == A @ X[:, :-1] + B @ U, X <= 500, X >= -500]
    return cp.Problem(cp.Minimize(cp.sum_squares(X) + 2 * par(U)), rules)


def grid_arcs(side):
    line = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    return sp.vstack([sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)]).tocsr()


def flow(par, most=1.0):
    """A linear program whose equalities add up to 0."""
    arcs, supply = grid_arcs(14), most * np.random.default_rng(0).normal(size=196)
    x = cp.Variable(arcs.shape[0])
    return cp.Problem(cp.Minimize(par(x)), [arcs.T @ x == supply - supply.mean()])


def double_integrator(par):
    """Free states, two equalities away from anything that has a cost."""
    seen = np.cumsum(np.random.default_rng(0).standard_t(2, 400))
    position, speed, push = cp.Variable(400), cp.Variable(399), cp.Variable(398)
    cost = cp.sum(cp.huber(position - seen)) + par(push)
    return cp.Problem(cp.Minimize(cost), [speed == cp.diff(position), push == cp.diff(speed)])


@pytest.mark.parametrize("build", [control, flow, double_integrator])
def test_the_interior_point_method_proves_it_in_few_steps(build):
    check(build)
    assert cvxpar.solve(build(PAR)).iterations <= 20


def test_the_duals_of_dynamics_are_clarabels():
    problem, reference = check(control)
    assert_allclose(
        problem.constraints[1].dual_value, reference.constraints[1].dual_value, atol=1e-4
    )


def test_the_route_gives_the_estimates_that_chose_it():
    outcomes = {item.step: item.outcome for item in cvxpar.solve(control(PAR)).trace}
    assert outcomes["semismooth Newton"].startswith("declined: about")


def test_a_method_that_overruns_its_estimate_hands_over(monkeypatch):
    monkeypatch.setattr(estimates.Estimates, "semismooth", 1.0)
    result = cvxpar.solve(control(PAR))
    outcomes = {item.step: item.outcome for item in result.trace}
    assert outcomes["semismooth Newton"] == "overran its estimate, and handed over"
    assert (result.status, answering_step(result)) == ("optimal", "interior point")


def test_a_re_solve_keeps_its_plan_unless_the_matrix_changes(monkeypatch):
    plans, real = [], method.plan_for
    monkeypatch.setattr(method, "plan_for", lambda *given: plans.append(1) or real(*given))
    start = cp.Parameter(value=1.0)
    problem = control(PAR, 61, start)
    for start.value in (1.0, -3.0, 5.0):
        expected = by_hand(lambda par: control(par, 61, start.value), PAR).value
        assert cvxpar.solve(problem).value == pytest.approx(expected, rel=1e-7)
    assert len(plans) == 1
    check(lambda par: control(par, 62))
    assert len(plans) == 2


@pytest.mark.parametrize("build", [control, flow, double_integrator])
def test_a_solve_that_is_cut_short_has_a_good_feasible_point(build):
    whole = cvxpar.solve(build(PAR))
    with pytest.warns(UserWarning, match="max_iter"):
        short = cvxpar.solve(build(PAR), max_iter=whole.iterations // 2)
    assert short.certificate.feasible and short.value <= 1.1 * whole.value


def test_a_path_tries_the_last_kinks_first():
    lam = cp.Parameter(nonneg=True)
    problem, values = control(lambda U: lam * PAR(U)), [1.0, 0.97, 0.94, 0.05]
    warm, cold = (cvxpar.path(problem, lam, values, warm_start=each) for each in (True, False))
    assert_allclose([r.value for r in warm], [r.value for r in cold], rtol=1e-9)
    assert {r.status for r in warm} == {"optimal"}
    assert [r.iterations for r in warm][1:3] == [1, 1] and cold[1].iterations > 5


@pytest.mark.parametrize("most", [0.5, 1, 2, 4, 6, 9])
def test_infeasibility_is_proved_by_the_interior_point_method_just_when_it_holds(most):
    result = cvxpar.solve(flow(PAR, most))
    reference = flow(PAR, most)
    reference.solve(solver=cp.CLARABEL)
    assert result.status == reference.status
    assert "conic solver" not in [item.step for item in result.trace]


def test_free_states_do_not_hide_a_contradiction():
    problem = double_integrator(PAR)
    speed = problem.constraints[0].args[0]
    result = cvxpar.solve(
        cp.Problem(problem.objective, [*problem.constraints, speed[9] - speed[0] >= 28])
    )
    assert ("interior point", "proved infeasible") in [(i.step, i.outcome) for i in result.trace]


def store(par, spelling, steps=120):
    rng, x = np.random.default_rng(0), cp.Variable((steps, 2))
    total = {
        "down": lambda: cp.cumsum(x, axis=0),
        "across": lambda: cp.cumsum(x.T + 0.01, axis=1).T,
        "flat": lambda: cp.cumsum(cp.vec(x, order="F")),
        "twice": lambda: cp.cumsum(cp.cumsum(x, axis=0), axis=0) / 4,
    }[spelling]()
    cost = cp.sum(cp.multiply(rng.normal(0, 3, x.shape), x)) + cp.sum(total) / 50 + par(x)
    return cp.Problem(cp.Minimize(cost + par(total / 2)), [total >= -2, cp.abs(total) <= 7])


@pytest.mark.parametrize("spelling", ["down", "across", "flat", "twice"])
def test_running_sums(spelling):
    problem, _ = check(lambda par: store(par, spelling))
    assert len(Reader(problem, keeps_sparse=True).states) == 1 + (spelling == "twice")
    assert cvxpar.certify(problem).optimal
    (x,) = problem.variables()
    assert np.isfinite(PAR.value(problem.constraints[0].args[1].value / 2)).all()
    x.value = x.value + np.eye(*x.shape) / 4
    assert not cvxpar.certify(problem).optimal


@pytest.mark.slow
def test_a_long_running_sum_takes_memory_in_proportion():
    problem = store(PAR, "down", 4000)
    tracemalloc.start()
    result = cvxpar.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "optimal" and peak < 4000**2 * 8  # the two triangles' numbers alone


def test_two_spellings_of_one_running_sum_share_their_states():
    def build(par):
        x, demand = cp.Variable(600), 9 + 5 * np.sin(np.arange(592) / 4)
        cover = cp.cumsum(x)[8:] - cp.cumsum(x)[:-8]
        return cp.Problem(cp.Minimize(cp.sum(x) + par(x)), [cover >= demand])

    assert len(Reader(check(build)[0], keeps_sparse=True).states) == 1


def test_pieces_too_short_to_show_where_they_belong():
    knots = np.sort(np.r_[-3:4, np.arange(-2, 3) + 1e-13])
    par = cvxpar.PAR(knots, knots**2 / 2)
    result = cvxpar.solve(control(par))
    assert (result.status, answering_step(result)) == ("optimal", "interior point")
    assert result.value == pytest.approx(cvxpar.solve(control(PAR)).value, rel=1e-9)


def test_a_null_direction_under_kinks_alone():
    def build(par):
        x, arcs = cp.Variable(900), grid_arcs(30)
        slope = arcs @ x - np.random.default_rng(0).normal(0, 0.8, arcs.shape[0])
        return cp.Problem(cp.Minimize(par(slope)), [x[0] - x[1] <= 9])

    check(build)


def test_an_ill_conditioned_chain_gets_no_bound_above_its_value():
    n = 1000
    shape, moment, load = cp.Variable(n + 2), cp.Variable(n + 2), cp.Variable(n)
    target = 0.01 * np.sin(2 * np.pi * np.linspace(0, 1, n + 2))
    cost = 1e4 * cp.sum_squares(shape - target) + 1e-4 * cvxpar.convex(range(-20, 21, 10))(load)
    rules = [cp.diff(shape, 2) * n**2 == moment[1:-1], cp.diff(moment, 2) * n**2 == load]
    rules += [each[end] == 0 for each in (shape, moment) for end in (0, -1)]
    assert cvxpar.solve(cp.Problem(cp.Minimize(cost), rules)).status == "optimal"


def test_a_minimax_fit_whose_error_is_a_millionth_of_its_data():
    band = np.r_[np.linspace(0, 0.41, 450), np.linspace(0.51, 1, 550)]
    A = np.cos(np.pi * np.outer(band, np.arange(63))) * np.r_[1, np.full(62, 2)]
    b, taps = 2.0**19 * (band <= 0.41), cp.Variable(63)
    walls = cvxpar.allowed([(-(2**19), 2**19)])
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.norm_inf(A @ taps - b) + walls(taps))))
    assert (result.status, answering_step(result)) == ("optimal", "interior point")
    assert result.value < np.abs(A @ np.linalg.lstsq(A, b)[0] - b).max()


def test_a_minimax_fit_that_is_exact():
    rng, x = np.random.default_rng(0), cp.Variable(1000)
    A = rng.standard_normal((120, 1000))[:100]
    b = A @ (3 * rng.standard_normal(1000))
    cost = cp.norm_inf(A @ x - b) + 0.2 * cvxpar.nonconvex(range(-7, 8))(x)
    relaxed = Reader(cp.Problem(cp.Minimize(cost))).read().envelope()
    point, _ = interior_minimum(relaxed, Clock(), 1e-6)
    assert np.abs(A @ point.v - b).max() < 1e-9


def test_a_transport_problem_is_not_given_to_the_conic_solver():
    """Its ordering of the many long rows would take minutes."""
    rng, share = np.random.default_rng(0), cp.Variable((1000, 100), nonneg=True)
    rules = [cp.sum(share, axis=1) == 1, rng.uniform(1, 2, 1000) @ share <= 200]
    problem = cp.Problem(cp.Minimize(cp.vdot(rng.random(share.shape), share)), rules)
    work = estimates.Estimates(SimpleNamespace(model=Reader(problem).read(), start=None))
    assert work.interior < min(work.conic, work.semismooth)


def test_running_sums_stay_written_out_for_the_gradient_methods():
    x = cp.Variable(150)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(x) / 99 - 1) + PAR(x)))
    assert cvxpar.solve(problem, "apg").value == pytest.approx(cvxpar.solve(problem).value, 1e-5)


def test_constraints_and_costs_written_in_a_loop():
    def build(par):
        x, u, Q = cp.Variable((2, 13)), cp.Variable(12), np.array([[2.0, 1], [1, 3]])
        cost, rules = 0, [x[0, 0] == 5, x[1, 0] + x[1, 0] == -3]
        for t in range(12):
            cost += cp.quad_form(x[:, t + 1], Q) + cp.abs(x[0, t] - x[1, t]) + par(u[t])
            cost += cp.norm(x[:, t] - 1) + cp.max(x[:, t])
            rules += [x[:, t + 1] == Q / 4 @ x[:, t] + u[t], cp.constraints.NonNeg(x[1, t] + 2)]
        return cp.Problem(cp.Minimize(cost), rules)

    check(build)


def second_differences(size):
    return sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))


FORMS = {
    "Laplacian": lambda: grid_arcs(15).T @ grid_arcs(15),
    "signed and regular": lambda: abs(grid_arcs(15).T @ grid_arcs(15)) + sp.eye_array(225),
    "singular band": lambda: second_differences(225).T @ second_differences(225),
    "band in a dense array": lambda: FORMS["singular band"]().toarray() + np.eye(225),
}


def form(par, name):
    x, pull = cp.Variable(225), np.random.default_rng(0).normal(0.1, 1, 225)
    cost = cp.quad_form(x, FORMS[name](), assume_PSD=True) - pull @ x + par(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 10])


@pytest.mark.parametrize("name", FORMS)
def test_a_sparse_form_stays_sparse(name):
    problem = form(PAR, name)
    assert cvxpar.solve(problem).value == pytest.approx(by_hand(lambda p: form(p, name), PAR).value)
    matrix = Reader(problem, keeps_sparse=True).read().smooth.design.matrix
    assert sp.issparse(matrix) and matrix.nnz < 5 * 225


def test_a_singular_form_does_not_stop_free_entries_from_running_off():
    x, y = cp.Variable(225), cp.Variable()
    cost = cp.quad_form(x, FORMS["singular band"](), assume_PSD=True) - cp.sum(x) + PAR(y)
    assert cvxpar.solve(cp.Problem(cp.Minimize(cost))).status == "unbounded"


def test_a_dense_form_is_factored_once(monkeypatch):
    calls, real = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or real(matrix))
    A = data(8, 5)[0]
    x, target, Q = cp.Variable((5, 3)), cp.Parameter(), A.T @ A
    cost = sum(cp.quad_form(x[:, j] - j * target, Q) for j in range(3)) + PAR(x)
    problem = cp.Problem(cp.Minimize(cost))
    for target.value in (1.0, 2.0):
        assert cvxpar.solve(problem).status == "optimal"
    assert len(calls) == 1


def test_a_relaxation_with_an_optimum_near_zero_needs_no_conic_solver():
    grid = np.r_[np.linspace(0, 0.2, 150), np.linspace(0.4, 1, 350)]
    A, words = np.cos(np.pi * np.outer(grid, np.arange(55))), cp.Variable(55, integer=True)
    error = cp.norm_inf(A @ words / 2**20 - (grid < 0.3))
    problem = cp.Problem(cp.Minimize(error), [cp.abs(words) <= 2**20])
    with pytest.warns(UserWarning, match="max_iter"):
        result = cvxpar.quantize(problem, max_iter=1)
    assert "relaxation > conic solver" not in [item.step for item in result.trace]
    assert result.lower_bound > 0
