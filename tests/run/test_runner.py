"""The runner keeps to the tables, and the user can see what it did."""

import pickle
import subprocess
import sys
import threading
import time
from itertools import pairwise
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from helpers import data
from numpy.testing import assert_array_equal
from routes import only_steps, with_step

import cvxpar
from cvxpar._routes import levels
from cvxpar._routes.common import share
from cvxpar._run import progress
from cvxpar._run.steps import Need, Step

WALLED, BUMPY = cvxpar.convex(range(-3, 4)), cvxpar.nonconvex(range(-3, 4))


def fit(par=WALLED, shape=(10, 4), loss=cp.sum_squares, rules=lambda x: [], columns=()):
    (A, b), x = data(*shape), cp.Variable((shape[1], *columns))
    target = np.multiply.outer(b, np.linspace(1, 0.5, *columns)) if columns else b
    return cp.Problem(cp.Minimize(loss(A @ x - target) + 0.3 * par(x)), rules(x))


def learned():
    return fit(lambda x: BUMPY(x / cp.Variable(pos=True)), columns=(3,))


def with_switches():
    on = cp.Variable(4, boolean=True)
    return fit(rules=lambda x: [cp.abs(x) <= 3 * on, cp.sum(on) <= 2])


# name: the entry point, the problem, and a step that its route must take
CASES = {
    "tall": (cvxpar.solve, fit, "active set"),
    "wide": (cvxpar.solve, lambda: fit(shape=(5, 3000)), "semismooth Newton"),
    "absolute": (cvxpar.solve, lambda: fit(loss=cp.norm1), "interior point"),
    "3-norm": (cvxpar.solve, lambda: fit(loss=lambda r: cp.norm(r, 3)), "conic solver"),
    "columns": (cvxpar.solve, lambda: fit(columns=(3,)), "each column alone"),
    "nonconvex": (cvxpar.solve, lambda: fit(BUMPY, (3, 5)), "ADMM"),
    "count": (cvxpar.solve, lambda: fit(rules=lambda x: [cvxpar.l0()(x) <= 2]), "supports"),
    "levels": (cvxpar.quantize, lambda: fit(BUMPY), "enumeration"),
    "layer": (cvxpar.quantize, lambda: fit(BUMPY, columns=(3,)), "all columns at once"),
    "learned": (cvxpar.quantize, learned, "all columns at once > fit of the steps"),
}


def route(result):
    return [(item.step, item.outcome) for item in result.trace]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_trace_tells_the_story_of_the_result(name):
    call, make, step = CASES[name]
    problem = make()
    result = call(problem)
    trace = result.trace
    assert (trace[0].step, trace[-1].step) == ("reading", "judging")
    assert not dict(route(result))[step].startswith("declined")
    assert (trace[-1].value, trace[-1].lower_bound) == (result.value, result.lower_bound)
    assert trace[-1].outcome.startswith(result.status)
    values, bounds = np.array([(item.value, item.lower_bound) for item in trace]).T
    assert np.all(values[1:] <= values[:-1] + 1e-6) and np.all(bounds <= result.value + 1e-6)
    assert 0 < sum(item.seconds for item in trace) <= problem.solver_stats.solve_time
    assert len(str(trace).splitlines()) == len(trace) + 1
    assert pickle.loads(pickle.dumps(result)).trace == trace


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_watching_changes_nothing(capsys, name):
    call, make, _ = CASES[name]
    problem, seen = make(), []
    plain = call(problem)
    assert capsys.readouterr() == ("", "")
    watched = call(problem, verbose=True, callback=seen.append)
    assert route(watched) == route(plain) and len(seen) == plain.iterations
    assert_array_equal(watched.history.objective, plain.history.objective)
    assert all(np.array_equal(watched[x], plain[x]) for x in problem.variables())
    printed = capsys.readouterr().out
    assert all(str(item) in printed for item in watched.trace) and "nan" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_method_of_a_result_can_be_asked_for(name):
    call, make, _ = CASES[name]
    result = call(make())
    again = call(make(), result.method)
    assert again.method == result.method and again.value == pytest.approx(result.value)


def test_the_trace_keeps_the_sign_of_a_maximum():
    problem = fit(BUMPY)
    low = cvxpar.quantize(problem).trace
    high = cvxpar.quantize(cp.Problem(cp.Maximize(-problem.objective.expr)), warm_start=False).trace
    assert [(-item.value, -item.lower_bound) for item in high] == [item[3:] for item in low]


def test_the_trace_names_a_verdict_and_a_stop():
    impossible = fit(rules=lambda x: [cp.sum(x) >= 100])
    assert ("bound check", "proved infeasible") in route(cvxpar.solve(impossible))
    with pytest.warns(UserWarning, match="max_iter"):
        stopped = cvxpar.solve(fit(shape=(5, 12)), max_iter=1)
    assert ("interior point", "stopped: max_iter reached") in route(stopped)


def test_each_result_of_a_path_has_its_own_trace():
    lam = cp.Parameter(nonneg=True)
    path = cvxpar.path(fit(lambda x: lam * WALLED(x), (5, 12)), lam, [1, 0.9])
    assert [dict(route(result))["homotopy"][:4] for result in path] == ["decl", "gave"]


def test_a_new_heuristic_is_a_function_and_a_row(monkeypatch):
    problem = fit(BUMPY, (4, 8))
    (x,) = problem.variables()
    best = cvxpar.quantize(problem)[x]
    only_steps(monkeypatch)
    never = Step("never", lambda search: 1 / 0, (Need(lambda search: False, "it never suits"),))
    for step in (Step("oracle", lambda search: search.offer(best)), never):
        with_step(monkeypatch, levels, "SEARCH", step, after="relaxation")
    result = cvxpar.quantize(problem)
    outcomes = dict(route(result))
    assert_array_equal(result[x], best)
    assert outcomes["never"] == "declined: it never suits"
    assert outcomes["oracle"] == "found a better point" and '"oracle"' in outcomes["judging"]


def test_a_step_gets_its_budget_and_no_more(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def greedy(search):
        while True:
            now[0] += 1
            search.run.check_time()

    only_steps(monkeypatch)
    steps = [Step("a quarter", greedy, budget=share(0.25)), Step("half", greedy, budget=share(0.5))]
    for step in reversed(steps):
        with_step(monkeypatch, levels, "SEARCH", step, after="relaxation")
    result = cvxpar.quantize(fit(BUMPY, (4, 8)), time_limit=80)
    spent = {item.step: item.seconds for item in result.trace if item.seconds}
    assert spent == {"a quarter": 20, "half": 30} and result.status == "feasible"
    assert ("half", "no gain, and ran out of its time") in route(result)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_solve_shows_progress_on_a_terminal_alone(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(progress, "_PATIENCE", 0.001)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    threads, shown = threading.active_count(), []

    def slow(search):
        for _ in range(3000 if is_terminal else 10):
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)
            if "slow" in shown[-1]:
                break

    only_steps(monkeypatch)
    with_step(monkeypatch, levels, "SEARCH", Step("slow", slow), after="relaxation")
    cvxpar.quantize(fit(BUMPY, (4, 8)))
    assert ("slow  value" in "".join(shown)) == is_terminal
    assert capsys.readouterr().err.endswith(" \r") == is_terminal
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda p: cvxpar.quantize(p, timelimit=1), TypeError, "mean 'time_limit'.*n_jobs\\.$"),
        (lambda p: cvxpar.quantize(p, rho=1), ValueError, "no meaning for quantize; drop it\\.$"),
        (lambda p: cvxpar.quantize(p, solver="SCIP"), ValueError, 'use method="global"'),
        (lambda p: p.solve(method="par-conic"), ValueError, 'Use method="par-admm" or "par-glo'),
        (lambda p: cvxpar.solve(p, "newton"), ValueError, 'Use method="admm" or "global"'),
    ],
)
def test_a_refusal_recommends_what_its_entry_point_takes(call, error, text):
    with pytest.raises(error, match=text):
        call(fit(BUMPY))


@pytest.mark.parametrize(
    ("call", "problem", "option"),
    [
        (cvxpar.quantize, learned, {"solver": "HIGHS"}),
        (cvxpar.solve, lambda: fit(rules=lambda x: [cp.sum(x) <= 1]), {"step": 0.1}),
        (cvxpar.solve, lambda: fit(rules=lambda x: [cvxpar.l0()(x) <= 1]), {"rho": 1}),
        (cvxpar.solve, with_switches, {"restarts": 1}),
    ],
)
def test_a_refusal_recommends_no_method_that_would_refuse_too(call, problem, option):
    with pytest.raises(ValueError, match=f"option {next(iter(option))} .*; drop it\\.$"):
        call(problem(), **option)


def test_the_search_takes_integers_beside_a_convex_par():
    searched, proved = cvxpar.solve(with_switches(), "search"), cvxpar.solve(with_switches())
    assert (searched.status, searched.method, proved.method) == ("optimal", "search", "global")
    assert searched.value == pytest.approx(proved.value)


@pytest.mark.parametrize("name", CASES)
def test_credit_goes_to_the_last_step_that_gained(name):
    call, make, _ = CASES[name]
    trace = call(make()).trace
    gains = [now for before, now in pairwise(trace) if now.value < before.value * (1 - 1e-9)]
    assert trace[-1].outcome.endswith(f'"{gains[-1].step}"')
    assert all(item in gains for item in trace if item.outcome.endswith(" point"))


def test_quantize_still_takes_the_options_that_ask_nothing_of_it():
    idle = {"polish": False, "rho": None, "rho_update": "auto", "tol": None}
    assert cvxpar.quantize(fit(BUMPY), **idle).status == "optimal"


@pytest.mark.slow
def test_mypy_catches_a_misspelled_option_method_or_status(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import cvxpy, cvxpar",
        "problem: cvxpy.Problem",
        "cvxpar.solve(problem, 'admm', time_limit=1, rho_update='grow').trace[0].seconds + 1",
        "cvxpar.solve(problem, timelimit=1)",
        "cvxpar.quantize(problem, 'admm')",
        "cvxpar.path(problem, cvxpy.Parameter(), [1], timelimit=1)",
        "cvxpar.quantize(problem).status == 'optimum'",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--strict-equality", tmp_path / "user.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    errors = [line.split(":")[1] for line in done.stdout.splitlines() if ": error:" in line]
    assert errors == ["4", "5", "6", "7"]
