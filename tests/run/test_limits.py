"""Ctrl-C and time limits reach the inner solvers, and CVXPY's conventions hold."""

import pickle
import signal
import threading
import time
from itertools import count

import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from helpers import data, least_squares
from routes import filter_steps, only_steps

import cvxpar
from cvxpar._routes import levels
from cvxpar._run import clock as clock_module
from cvxpar._run.clock import Clock
from cvxpar._run.run import Run
from cvxpar._search.exact import branch_and_bound
from cvxpar._solvers.witnesses import solver
from cvxpar.estimators import PARClassifier, PARRegressor, PARRegressorCV

WALLED, BUMPY = cvxpar.convex(range(-3, 4)), cvxpar.nonconvex(range(-3, 4))


@pytest.fixture
def results_of(monkeypatch):
    """List the results of a module's function, with Ctrl-C handled as in a terminal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def watch(module, name, on_call=lambda: None):
        real, results = getattr(module, name), []

        def watched(*args, **keywords):
            on_call()
            results.append(real(*args, **keywords))
            return results[-1]

        monkeypatch.setattr(module, name, watched)
        return results

    yield watch
    signal.signal(signal.SIGINT, before)


def hard(loss):
    (A, b), x = data(35, 40, spread=1), cp.Variable(40)
    return cp.Problem(cp.Minimize(loss(A @ x - b) / 35 + 0.05 * BUMPY(x))), x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "runner"), [(cp.norm1, "run_highs"), (cp.sum_squares, "run_scip")]
)
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_ctrl_c_in_branch_and_bound_keeps_the_best_point(
    monkeypatch, results_of, loss, runner, call
):
    monkeypatch.setattr(clock_module, "_GRACE", 60)  # SCIP hears nothing in some of its heuristics
    (problem, x), timer = hard(loss), threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    # The delay counts from the start of the search, however long its model takes to build.
    searches = results_of(
        branch_and_bound, runner, lambda: results_of(Clock, "interruptible", timer.start)
    )
    result = call(problem, "global", time_limit=60)
    timer.cancel()
    assert (result.status, result.message) == ("limit", "interrupted")
    assert "interrupt" in searches[-1].status
    assert result.certificate.feasible and result.value == pytest.approx(problem.objective.value)
    assert call is cvxpar.solve or np.isin(x.value, BUMPY.levels).all()


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.certify])
def test_ctrl_c_in_clarabel(monkeypatch, results_of, call):
    (A, b), x = data(100, 1000), cp.Variable(1000, value=np.zeros(1000))
    problem = cp.Problem(cp.Minimize(cp.sum_largest(A @ x - b, 30) + WALLED(x)))
    answers, real, looks = results_of(solver, "run_clarabel"), Clock.seconds_left.fget, count(1)

    def seconds_left(clock):
        # The solver's thread looks once before it starts, and then at each iteration.
        if threading.current_thread() is not threading.main_thread() and next(looks) == 3:
            signal.raise_signal(signal.SIGINT)
            while not clock.interrupted:
                time.sleep(0.001)
        return real(clock)

    monkeypatch.setattr(Clock, "seconds_left", property(seconds_left))
    if call is cvxpar.certify:
        with pytest.raises(KeyboardInterrupt):
            call(problem)
    else:
        assert call(problem).message == "interrupted"
    assert [str(answer.status) for answer in answers] == ["CallbackTerminated"]


@pytest.mark.parametrize(
    "estimator",
    [
        PARRegressor(),
        PARRegressor(WALLED),
        PARRegressor(BUMPY, quantize=True),
        PARClassifier(WALLED),
        PARRegressorCV(WALLED, alphas=3, cv=2),
    ],
    ids=repr,
)
def test_ctrl_c_in_fit_is_raised_and_keeps_the_old_fit(monkeypatch, estimator):
    A, b = data(30, 4)
    coef, real, calls = estimator.fit(A, np.sign(b)).coef_, Run.note, []

    def interrupted_once(*args):
        calls.append(None)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return real(*args)

    monkeypatch.setattr(Run, "note", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(A[:, :3], -np.sign(b))
    assert len(calls) == 1 and estimator.coef_ is coef and estimator.n_features_in_ == 4


@pytest.mark.parametrize(
    ("name", "find"),
    [
        ("OSQP", lambda options: options["time_limit"]),
        ("SCS", lambda options: options["time_limit_secs"]),
        ("HIGHS", lambda options: options["time_limit"]),
        ("SCIP", lambda options: options["limits/time"]),
        ("SCIPY", lambda options: options["scipy_options"]["time_limit"]),
    ],
)
def test_the_time_limit_reaches_the_users_solver(monkeypatch, name, find):
    real, limits = SolvingChain.solve_via_data, []

    def spy(*args, solver_opts):
        limits.append(find(solver_opts))
        return real(*args, solver_opts=solver_opts)

    monkeypatch.setattr(SolvingChain, "solve_via_data", spy)
    (A, b), x = data(8, 3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + WALLED(x)))
    assert cvxpar.solve(problem, solver=name, time_limit=500).status == "optimal"
    assert limits and all(400 < limit < 500 for limit in limits)


def test_no_solver_starts_once_the_time_is_up(monkeypatch):
    real, now, limits = solver.run_clarabel, [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow(form, options, clock):
        limits.append(options["time_limit"])
        now[0] += 4
        return real(form, options | {"max_iter": 1}, clock)

    monkeypatch.setattr(solver, "run_clarabel", slow)
    (A, b), x = data(8, 3), cp.Variable(3)
    result = cvxpar.solve(
        cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + WALLED(x))), "conic", time_limit=10
    )
    assert limits == [10, 6, 2] and (result.status, result.message) == (
        "limit",
        "time_limit reached",
    )


def test_highs_is_left_behind_if_it_does_not_look_at_the_clock(monkeypatch):
    real, release = highspy.Highs.run, threading.Event()

    def deaf(highs):
        real(highs)
        release.wait(60)

    monkeypatch.setattr(highspy.Highs, "run", deaf)
    only_steps(monkeypatch, "proof")
    x = cp.Variable(3, boolean=True)
    problem = cp.Problem(cp.Maximize(x @ np.array([6, 5, 4])), [x @ np.array([5, 3, 3]) <= 6.5])
    result = cvxpar.quantize(problem, "global", time_limit=1)
    release.set()
    assert result.value == 9 and problem.solver_stats.solve_time < 60


@pytest.mark.slow
def test_scip_survives_more_solves_than_it_has_numbers_for_threads():
    pyscipopt = pytest.importorskip("pyscipopt")
    for _ in range(70):
        scip = pyscipopt.Model()
        scip.hideOutput()
        x, k, t = scip.addVar(lb=None), scip.addVar(vtype="I", lb=-9, ub=9), scip.addVar(obj=1)
        scip.addConss([x * x + k * k <= t * t, x + 2 * k == 3])
        Clock().interruptible(scip.optimizeNogil)
    assert scip.getObjVal() == pytest.approx(np.sqrt(2), rel=1e-4)


def test_a_clock_sent_to_another_process_keeps_its_deadline():
    assert 90 < pickle.loads(pickle.dumps(Clock(100))).seconds_left <= 100
    assert pickle.loads(pickle.dumps(Clock())).seconds_left == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "runner", "options", "name"),
    [
        (
            cp.norm1,
            "run_highs",
            {"highs_options": {"time_limit": 0.2, "mip_rel_gap": 0.01}},
            "time_limit",
        ),
        (cp.sum_squares, "run_scip", {"scip_params": {"limits/time": 0.2}}, "limits/time"),
    ],
)
def test_nested_options_merge_with_ours(monkeypatch, loss, runner, options, name):
    real, seen, copy = getattr(branch_and_bound, runner), [], repr(options)
    monkeypatch.setattr(branch_and_bound, runner, lambda *args: seen.append(args[1]) or real(*args))
    result = cvxpar.solve(hard(loss)[0], "global", time_limit=500, solver_options=options)
    (nested,) = options.values()
    assert seen[0].items() > nested.items() and seen[0][name] == 0.2 and repr(options) == copy
    assert result.status != "optimal" and result.certificate.feasible


@pytest.mark.slow
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (cp.norm1, {"solver_options": {"mip_max_nodes": 1}}),
        (cp.sum_squares, {"solver_options": {"limits/totalnodes": 1}}),
        (cp.norm1, {"solver": "SCIPY", "solver_options": {"scipy_options": {"node_limit": 1}}}),
        (cp.log_sum_exp, {}),
        (cp.sum_squares, {"solver": "HIGHS"}),
    ],
)
def test_branch_and_bound_with_no_point_gives_the_reason(monkeypatch, call, loss, options):
    monkeypatch.setattr("cvxpar._proof_file.tree._WORK", 1e5)
    only_steps(monkeypatch, "proof")
    filter_steps(monkeypatch, levels, "INTEGER_MODEL", {"relaxation", "proof"}.__contains__)
    rng, x = np.random.default_rng(0), cp.Variable(30, boolean=True)
    E = rng.integers(0, 100, (4, 30))  # a market split problem
    problem = cp.Problem(
        cp.Minimize(loss(cp.diff(x) - rng.random(29)) + WALLED(x)), [E @ x == E.sum(1) // 2]
    )
    result = call(problem, "global", **options)
    assert result.status == "limit" and not result.certificate.feasible
    assert any(name in result.message for name in ("HIGHS", "SCIP")) and result.lower_bound < np.inf


def test_options_for_squares_go_to_scip_even_if_the_squares_become_level_costs(monkeypatch):
    x = cp.Variable(12)
    objective = cp.Minimize(cp.sum_squares(x - 0.4) + cvxpar.nonconvex([0, 1])(x))
    problem = cp.Problem(objective, [cp.sum(x) >= 2.5, cp.norm1(cp.diff(x)) <= 1])
    only_steps(monkeypatch, "proof")
    result = cvxpar.quantize(problem, "global", solver_options={"limits/totalnodes": 1000})
    assert result.status == "optimal" and result.value == pytest.approx(3 * 0.36 + 9 * 0.16)


def small():
    return least_squares(*data(6, 4), WALLED, cp.Parameter(nonneg=True, value=0.1))[0]


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_solver_stats_are_fresh(call):
    problem = small()
    problem.solve(solver="SCS")
    result, stats = call(problem), problem.solver_stats
    assert (stats.solver_name, stats.num_iters) == ("CVXPAR", result.iterations)
    assert stats.solve_time >= result.history.time[-1]


@pytest.mark.parametrize(
    "call", [cvxpar.solve, cvxpar.quantize, lambda p, **more: p.solve(method="par", **more)]
)
def test_a_limit_warns(call):
    problem = least_squares(*data(10, 30), WALLED, 0.1)[0]
    with pytest.warns(UserWarning, match="inaccurate: max_iter reached") as caught:
        call(problem, max_iter=1)
    assert problem.status == cp.USER_LIMIT and caught[0].filename == __file__


def test_no_point_leaves_no_stale_value():
    x = cp.Variable(2)
    limits = [cp.norm(x - 0.5) <= 0.1]
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x) + WALLED(x)), limits)
    assert np.isfinite(problem.solve(method="par"))
    assert cvxpar.quantize(problem, time_limit=0).status == "limit"
    assert problem.value == np.inf and x.value is not None


@pytest.mark.parametrize("method", ["par", "par-conic"])
def test_cvxpys_keywords(monkeypatch, method):
    expected, real, backends = small().solve(cp.CLARABEL), cp.Problem.get_problem_data, set()

    def spy(*args, canon_backend, **more):
        backends.add(canon_backend)
        return real(*args, canon_backend=canon_backend, **more)

    monkeypatch.setattr(cp.Problem, "get_problem_data", spy)
    for dpp in ("ignore_dpp", "enforce_dpp"):
        keywords = {"gp": False, "qcp": False, "canon_backend": "SCIPY", dpp: True}
        assert small().solve(method=method, **keywords) == pytest.approx(expected)
    assert backends == ({"SCIPY"} if method == "par-conic" else set())
    for keywords in ({"gp": True}, {"qcp": True}, {"canon_backend": "FORTRAN"}):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            small().solve(method=method, **keywords)
    p, x = cp.Parameter(nonneg=True, value=1.0), cp.Variable()
    with pytest.raises(cp.error.DPPError):
        cp.Problem(cp.Minimize(p * p * WALLED(x))).solve(method=method, enforce_dpp=True)
