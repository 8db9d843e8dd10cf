"""Layers whose continuous optimum is far away or missing, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxpar

DATA = {
    "wide": lambda X: X[:2],
    "square": lambda X: X,
    "zero": lambda X: 0 * X,
    "repeated input": lambda X: X[:, [0, 0, 2]],
    "constant": lambda X: X[[0, 0, 0]],
    "uneven": lambda X: X * [1e-9, 1, 100],
}


def layer(kind, pull, columns, seed):
    """A loss with a free bias and a linear term, and its least value over candidates' columns."""
    rng = np.random.default_rng(seed)
    X = DATA[kind](rng.standard_normal((3, 3)))
    Y = rng.standard_normal((len(X), columns))
    C = pull * rng.standard_normal((3, columns))
    V = cp.Variable((3, columns))
    loss = cp.sum_squares(X @ V + cp.Variable((1, columns)) - Y) + cp.sum(cp.multiply(C, V))

    def least(candidates):
        values = [len(X) * np.var(X @ W - Y, axis=0) + np.sum(C * W, axis=0) for W in candidates]
        return np.min(values, axis=0).sum()

    return V, loss, least


def points(levels):
    return np.array(list(itertools.product(levels, repeat=3)))[:, :, None]


@pytest.mark.slow
@pytest.mark.parametrize("pull", [0, 1e-7, 0.3, 1e30])
@pytest.mark.parametrize("kind", DATA)
def test_fixed_steps(kind, pull):
    for seed, levels in enumerate([[1, 2], [-1, 0, 0.3, 2]]):
        V, loss, least = layer(kind, pull, 2, seed)
        step = np.random.default_rng(seed).choice([0.4, 1], V.shape)
        result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + cvxpar.nonconvex(levels)(V / step))))
        assert result.value == pytest.approx(least(step * points(levels)), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("pull", [0.3, 1e9])
@pytest.mark.parametrize("kind", DATA)
def test_learned_steps_end_on_levels_with_a_valid_bound(kind, pull):
    levels = [-1, 0, 1]
    V, loss, least = layer(kind, pull, 3, seed=1)
    step = cp.Variable((1, 3), pos=True)
    objective = cp.Minimize(loss + cvxpar.nonconvex(levels)(V / step))
    result = cvxpar.quantize(cp.Problem(objective, [step >= 0.1, step <= 2]))
    assert np.isin(V.value / step.value, levels).all()
    assert result.value == pytest.approx(least([V.value]))
    assert result.lower_bound <= least(step.value * points(levels)) + 1e-6 * pull
