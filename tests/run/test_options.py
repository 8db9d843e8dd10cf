"""Each option and each method name does what it says."""

import time

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, by_hand, data, least_squares

import cvxpar
from cvxpar._run import subproblems
from cvxpar._search.exact import branch_and_bound

WALLED, BUMPY = cvxpar.convex(range(-7, 8)), cvxpar.nonconvex(range(-7, 8))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["conic", "newton", "admm", "pg", "apg"])
def test_a_registered_name_runs_its_own_method(method):
    def objectives(solve):
        seen = []
        problem = least_squares(*data(10, 30), WALLED, 0.1)[0]
        solve(problem, callback=lambda iterate: seen.append(iterate.objective))
        return seen

    seen = objectives(lambda problem, **more: problem.solve(method=f"par-{method}", **more))
    for other in ("conic", "newton", "admm", "pg", "apg"):
        direct = objectives(lambda problem, m=other, **more: cvxpar.solve(problem, m, **more))
        assert (seen == direct) == (other == method)


@pytest.mark.slow
def test_registered_names_on_a_nonconvex_problem():
    problem = least_squares(*data(3, 6), cvxpar.nonconvex(UNEVEN), 0.3)[0]
    for name, status in [("par", cp.OPTIMAL_INACCURATE), ("par-global", cp.OPTIMAL)]:
        problem.solve(method=name)
        assert problem.status == status
    with pytest.raises(ValueError, match='"newton" does not apply'):
        problem.solve(method="par-newton")


@pytest.fixture
def spend(monkeypatch):
    """Stop the clock, and give a function that moves it on by some seconds."""
    steps = []
    monkeypatch.setattr(time, "perf_counter", lambda: sum(steps))
    return steps.append


@pytest.mark.parametrize(
    ("call", "method", "par"),
    [
        *((cvxpar.solve, method, WALLED) for method in ("newton", "admm", "pg", "apg")),
        (cvxpar.solve, "admm", BUMPY),
        (cvxpar.quantize, "auto", BUMPY),
    ],
)
@pytest.mark.parametrize("limit", [15, 25])
def test_a_run_ends_with_the_iteration_that_passes_its_time_limit(spend, call, method, par, limit):
    problem = least_squares(*data(20, 60), par, 0.05)[0]
    options = {"polish": False} if call is cvxpar.solve else {}  # or time is kept for that
    result = call(problem, method, time_limit=limit, callback=lambda iterate: spend(10), **options)
    is_meant = call is cvxpar.quantize and limit == 25  # by then, the search is using up its time
    ending = ("feasible", "") if is_meant else ("limit", "time_limit reached")
    assert (result.status, result.message) == ending
    assert list(result.history.time) == list(range(0, limit, 10))
    assert problem.solver_stats.solve_time == limit + 5


@pytest.mark.parametrize("options", [{}, {"x_step": "cvxpy"}])
def test_a_run_that_is_cut_short_still_ends_on_levels(spend, options):
    (A, b), x = data(10, 60), cp.Variable(60)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 0.1 * BUMPY(x)), [cp.sum(x) <= 1])
    options |= {"restarts": 0, "time_limit": 10, "callback": lambda iterate: spend(1)}
    rough = cvxpar.solve(problem, polish=False, **options)
    result = cvxpar.solve(problem, **options)
    assert result.message == rough.message == "time_limit reached"
    assert result.iterations < rough.iterations and result.certificate.feasible
    assert result.quantization_rate >= 0.8 and result.value < rough.value


def test_the_first_convex_solve_of_a_nonconvex_run_gives_levels(monkeypatch, spend):
    real = subproblems.ask
    monkeypatch.setattr(subproblems, "ask", lambda *args: (real(*args), spend(8))[0])
    (A, b), x = data(10, 60), cp.Variable(60)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + BUMPY(x))), time_limit=9)
    assert result.status == "limit" and 0.8 <= result.quantization_rate < 1


def test_a_path_has_one_time_limit(spend):
    lam = cp.Parameter(nonneg=True)
    problem = least_squares(*data(10, 30), WALLED, lam)[0]
    options = {"time_limit": 25, "callback": lambda iterate: spend(10)}  # one iteration a solve
    path = cvxpar.path(problem, lam, [1, 0.3, 0.1, 0.03, 0.01], "conic", **options)
    assert [result.iterations for result in path] == [1, 1, 1, 0, 0]
    assert [result.status for result in path] == ["optimal"] * 3 + ["limit"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "runner", "name"),
    [(cp.norm1, "run_highs", "time_limit"), (cp.sum_squares, "run_scip", "limits/time")],
)
def test_branch_and_bound_gets_the_time_that_is_left(monkeypatch, spend, loss, runner, name):
    (A, b), x = data(30, 40), cp.Variable(40)
    problem = cp.Problem(cp.Minimize(loss(A @ x - b) / 30 + 0.5 * BUMPY(x)))
    real, limits, relaxation = getattr(branch_and_bound, runner), [], BUMPY.envelope

    def slow_relaxation(par):
        spend(99.5 - time.perf_counter())
        return relaxation()

    def search(form, options, clock):
        limits.append(options[name])
        outcome = real(form, options, clock)
        spend(options[name])
        return outcome

    monkeypatch.setattr(cvxpar.PAR, "envelope", slow_relaxation)
    monkeypatch.setattr(branch_and_bound, runner, search)
    result = cvxpar.solve(problem, "global", time_limit=100)
    assert limits == [0.5] and problem.solver_stats.solve_time == 100
    assert (result.status, result.message) == ("limit", "time_limit reached")
    assert result.lower_bound < result.value == pytest.approx(problem.objective.value)


def median_regression(par=WALLED):
    (A, b), x = data(12, 5), cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + par(x)))


@pytest.mark.parametrize("method", ["conic", "admm"])
@pytest.mark.parametrize(
    ("solver", "keyword"), [(None, "max_iter"), ("SCS", "max_iters"), ("OSQP", "max_iter")]
)
def test_solver_options_change_what_the_solver_does(method, solver, keyword):
    def first_objective(**options):
        more = {"solver": solver, "solver_options": options, "polish": False, "max_iter": 1}
        more |= {"x_step": "cvxpy"} if method == "admm" else {}
        return cvxpar.solve(median_regression(), method, **more).history.objective[0]

    full = first_objective()
    assert first_objective(**{keyword: 50_000}) == pytest.approx(full, rel=1e-5)
    assert first_objective(**{keyword: 2}) != pytest.approx(full, rel=1e-3)


def test_solver_options_are_checked_and_left_alone():
    options = {"tol_feas": 1e-9}
    value = median_regression().solve(method="par", solver_options=options, time_limit=500)
    assert value == pytest.approx(by_hand(median_regression, WALLED).value)
    assert options == {"tol_feas": 1e-9}
    with pytest.raises(TypeError, match="no_such_setting"):
        cvxpar.solve(median_regression(), solver_options={"no_such_setting": 1})
    with pytest.raises(ValueError, match="solver_options has no meaning"):
        cvxpar.solve(
            least_squares(np.eye(2), np.ones(2), WALLED, 1)[0], "pg", solver_options=options
        )
