"""An answer at any time: steps take turns, and a relaxation leaves time for the search."""

import time
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import data
from routes import only_steps, with_step

import cvxpar
from cvxpar._routes import levels
from cvxpar._run.steps import Declined, Step
from cvxpar._solvers.interior.method import InteriorPoint

THREE = cvxpar.nonconvex([-1, 0, 1])


@pytest.fixture
def spend(monkeypatch):
    """Stop the clock, and give a function that moves it on by some seconds."""
    spent = []
    monkeypatch.setattr(time, "perf_counter", lambda: sum(spent))
    return spent.append


def test_a_step_that_gains_gets_more_turns(monkeypatch, spend):
    x, turns = cp.Variable(60), Counter()
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(cp.diff(x)) + cp.abs(cp.sum(x) - 0.5) + THREE(x))
    )

    def idle(search):
        turns["idle"] += 1
        spend(1)

    def gaining(search):
        turns["gaining"] += 1
        search.store.keep(search.store.best, search.store.value * 0.999)
        spend(1)

    def declining(search):
        turns["declining"] += 1
        raise Declined("it has nothing to try")

    only_steps(monkeypatch)
    each = tuple(Step(work.__name__, work) for work in (idle, gaining, declining))
    with_step(monkeypatch, levels, "SEARCH", levels._in_turns(each), after="surrogate")
    cvxpar.quantize(problem, time_limit=40)
    assert turns["declining"] == 1 and turns["gaining"] > 5 * turns["idle"] > 0
    assert 30 < turns.total() <= 41


def test_a_slow_relaxation_gets_a_third_of_the_time_and_is_rounded(monkeypatch, spend):
    real = InteriorPoint.step
    monkeypatch.setattr(InteriorPoint, "step", lambda method: spend(10) or real(method))
    only_steps(monkeypatch)
    (A, b), x = data(60, 40, spread=0.5), cp.Variable(40)
    result = cvxpar.quantize(
        cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + THREE(x))), time_limit=119
    )
    assert sum(item.seconds for item in result.trace if "relaxation" in item.step) == 40
    assert result.value < 0.8 * np.abs(b).sum() and result.lower_bound <= result.value


@pytest.mark.slow
def test_a_search_with_an_open_gap_uses_its_time():
    A, x = sp.random_array((400, 200), density=0.03, rng=np.random.default_rng(0)), cp.Variable(200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ (x - 0.5)) + THREE(x)))
    result = cvxpar.quantize(problem, time_limit=1.5)
    assert result.status != "optimal" and problem.solver_stats.solve_time > 1
