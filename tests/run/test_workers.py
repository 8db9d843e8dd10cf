"""Limits and Ctrl-C keep what workers have finished, and threads leave one another alone."""

import pickle
import threading
import time
import warnings

import cvxpy as cp
import joblib
import numpy as np
import pytest

import cvxpar
from cvxpar._core.base.silence import silenced
from cvxpar._run import parallel
from cvxpar._run.clock import Clock
from cvxpar._run.jobs import parallel_map

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def columns(count):
    """Independent columns, each of which is far from its start at 0."""
    rng = np.random.default_rng(0)
    A, V = rng.standard_normal((12, 3)), cp.Variable((3, count))
    loss = cp.sum_squares(A @ (V - rng.uniform(1, 2, V.shape)))
    return cp.Problem(cp.Minimize(loss + cvxpar.convex(range(-3, 4))(V))), V


def finished(V):
    return list(np.flatnonzero(np.abs(V.value).sum(axis=0)))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_time_limit_keeps_every_finished_column(monkeypatch, n_jobs):
    done, real = [], parallel._perform

    def perform(*arguments):
        outcome = real(*arguments)
        done.extend([1] if outcome.point else [])
        return outcome

    monkeypatch.setattr(parallel, "_perform", perform)
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: 99.0 if len(done) >= 5 else 0.0))
    problem, V = columns(40)
    with joblib.parallel_config(backend="threading"):
        result = cvxpar.solve(problem, time_limit=10, n_jobs=n_jobs)
    assert result.message == "time_limit reached" and 5 <= len(finished(V)) == len(done) < 40


def test_ctrl_c_keeps_columns_that_finished_out_of_turn(monkeypatch):
    def as_finished(calls, n_jobs):
        calls = list(calls)
        yield from ((position, calls[position]()) for position in (3, 0, 5))
        raise KeyboardInterrupt

    monkeypatch.setattr(parallel, "as_finished", as_finished)
    problem, V = columns(8)
    assert cvxpar.solve(problem, n_jobs=2).message == "interrupted" and finished(V) == [0, 3, 5]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_any_backend_gives_the_results_in_order(backend):
    with joblib.parallel_config(backend=backend):
        assert list(parallel_map(["a".upper, "b".upper, "c".upper], 2)) == ["A", "B", "C"]


def test_a_tasks_share_of_the_time_is_its_own():
    clock = Clock(100)
    first, second = clock.for_task(), clock.for_task()
    with first.share(0.1):
        assert first.seconds_left <= 10 < 90 < min(second.seconds_left, clock.seconds_left)
    clock.interrupt()
    assert first.interrupted and second.seconds_left == 0


def test_a_deadline_does_not_depend_on_the_other_machines_time_of_day(monkeypatch):
    sent, now = pickle.dumps(Clock(100)), time.time()
    monkeypatch.setattr(time, "time", lambda: now + 3600)
    assert 90 < pickle.loads(sent).seconds_left <= 100


def test_one_thread_silences_no_other():
    entered, checked = threading.Event(), threading.Event()

    def work():
        with silenced():
            warnings.warn("ours", stacklevel=1)
            entered.set()
            checked.wait(30)

    with warnings.catch_warnings(record=True, action="always") as caught:
        before, thread = list(warnings.filters), threading.Thread(target=work)
        with silenced():  # the two overlap, and end in the order in which they began
            thread.start()
            entered.wait(30)
        warnings.warn("the user's", stacklevel=1)
        checked.set()
        thread.join()
        assert [str(each.message) for each in caught] == ["the user's"]
        assert warnings.filters == before


def test_a_result_knows_its_variables_by_more_than_their_ids():
    buy = cp.Variable(2, name="buy")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(buy - 1) + cvxpar.convex([0, 1])(buy)))
    result = pickle.loads(pickle.dumps(cvxpar.solve(problem)))
    assert list(result[cp.Variable(2, name="buy", var_id=buy.id)]) == list(buy.value)
    for shape, name in ((2, "sell"), (3, "buy")):
        with pytest.raises(KeyError, match="its id belongs to buy"):
            result[cp.Variable(shape, name=name, var_id=buy.id)]


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_no_point_in_time_leaves_the_variables_alone(call):
    n, x = cp.Variable(3, integer=True), cp.Variable(2)
    x.value = np.array([7.0, 8.0])
    problem = cp.Problem(cp.Minimize(cp.norm1(n) + cp.norm1(x)), [np.array([3, 5, 7]) @ n == 11])
    result = call(problem, time_limit=0)
    assert result.status == "limit" and "no feasible point" in result.message
    assert n.value is None and list(x.value) == [7, 8]
