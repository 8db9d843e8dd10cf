"""Least squares, whose cost should hardly depend on the number of levels."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from helpers import data
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar

LEVELS = np.linspace(-4, 4, 2**17 + 1)
FINE = cvxpar.ridge(LEVELS)
SCALE = np.random.default_rng(0).uniform(0.5, 2, 20) * np.tile([1, -1], 10)


def smooth(z):
    """What FINE interpolates, to within 1e-9."""
    return cp.sum_squares(z) / 2


def problem_of(kind, penalty, weight=1.0):
    A, b = data(10 if kind == "wide" else 40, 20)
    x = cp.Variable(20)
    argument = cp.diff(x) if kind == "mixed" else cp.multiply(SCALE, x) + 0.1
    limits = {"inequality": [A[:3] @ x <= -1], "box": [x >= -0.1, x <= 0.2]}.get(kind, [])
    loss = cp.sum_squares(A @ x - b / np.abs(b).max())
    return cp.Problem(cp.Minimize(loss + weight * penalty(argument)), limits)


def with_peak(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["tall", "wide", "inequality", "box", "mixed"])
def test_no_entry_gets_its_own_copy_of_the_levels(kind):
    result, peak = with_peak(lambda: cvxpar.solve(problem_of(kind, FINE)))
    assert (result.status, result.method) == ("optimal", "newton")
    assert result.value == pytest.approx(problem_of(kind, smooth).solve(cp.CLARABEL), abs=1e-6)
    assert peak < 15 * LEVELS.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wide", "box"])
def test_nor_along_a_path(kind):
    weight = cp.Parameter(nonneg=True)
    weights = [1, 0.9999, 0.9]
    path, peak = with_peak(lambda: cvxpar.path(problem_of(kind, FINE, weight), weight, weights))
    expected = [problem_of(kind, smooth, each).solve(cp.CLARABEL) for each in weights]
    assert_allclose([result.value for result in path], expected, atol=1e-6)
    assert peak < 15 * LEVELS.nbytes


def test_a_few_entries_among_many_levels_round_and_shrink_as_many_do():
    middles = LEVELS[:-1] / 2 + LEVELS[1:] / 2
    v = np.r_[-np.inf, -9, 9, np.inf, np.nan, middles, LEVELS]
    few = np.r_[:5, 5 : v.size : 997]
    assert_array_equal(FINE.round(v[few]), FINE.round(v)[few])
    for par in (FINE, cvxpar.nonconvex(LEVELS)):
        assert_array_equal(par.prox(v[few], 0.3), par.prox(v, 0.3)[few])
