"""A loss that is written with an epigraph variable is searched as the loss itself."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import all_points, data

import cvxpar
from cvxpar._parse.reader import Reader
from cvxpar._search.shared.epigraphs import Epigraphs
from cvxpar._search.shared.lifting import lifted

THREE = cvxpar.nonconvex([-1, 0, 1])
T, UPPER, EACH = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(7)
WEIGHTS = np.arange(1.0, 8)
# name: (cost and rules for a residual r, the same cost for rows of residuals)
FOLDED = {
    "two sides": (lambda r: (T, [r <= T, r >= -T]), lambda R: np.abs(R).max(axis=1)),
    "scaled": (lambda r: (3 * T, [cp.abs(r) <= 2 * T]), lambda R: 1.5 * np.abs(R).max(axis=1)),
    "pushed up": (lambda r: (-T, [r + 1 >= T]), lambda R: -R.min(axis=1) - 1),
    "a floor": (lambda r: (T, [r <= T, T >= 0.7]), lambda R: R.max(axis=1).clip(0.7)),
    "each row": (lambda r: (WEIGHTS @ EACH, [cp.abs(r) <= EACH]), lambda R: np.abs(R) @ WEIGHTS),
    "uneven": (
        lambda r: (T + UPPER, [r[:4] <= T, -r <= UPPER]),
        lambda R: R[:, :4].max(axis=1) + (-R).max(axis=1).clip(0),
    ),
    "norm": (
        lambda r: (2 * UPPER, [cp.norm(r) <= 4 * UPPER]),
        lambda R: np.linalg.norm(R, axis=1) / 2,
    ),
    "squares": (lambda r: (T, [cp.sum_squares(r) <= T]), lambda R: np.sum(R**2, axis=1)),
}
KEPT = {
    "a ceiling": lambda r: (T, [cp.abs(r) <= T, T <= 9]),
    "an equality": lambda r: (T, [r <= T, r[0] == T]),
    "two in a row": lambda r: (T + UPPER, [cp.abs(r) <= T + UPPER]),
    "curved": lambda r: (T + cp.square(T), [r <= T]),
    "a floor under a norm": lambda r: (T, [cp.norm(r) <= T, T >= 2]),
    "two norms": lambda r: (T, [cp.norm(r) <= T, cp.norm(r + 1) <= T]),
    "inside its own norm": lambda r: (T, [cp.norm(r - T) <= 9 * T]),
}


def problem_for(build):
    (A, b), x = data(7, 6, spread=1), cp.Variable(6)
    cost, rules = build(A @ x - b)
    return cp.Problem(cp.Minimize(cost + THREE(x)), rules), all_points([-1, 0, 1], 6) @ A.T - b


def folded(problem):
    return Epigraphs.of(lifted(Reader(problem).read()))


@pytest.mark.parametrize("name", FOLDED)
def test_a_folded_model_has_the_optimum_of_enumeration(name):
    build, cost = FOLDED[name]
    problem, residuals = problem_for(build)
    assert folded(problem).model.size == 6
    result = cvxpar.quantize(problem)
    assert result.status == "optimal"
    assert problem.objective.value == pytest.approx(cost(residuals).min())
    assert max(np.max(rule.violation()) for rule in problem.constraints) < 1e-9


@pytest.mark.parametrize("name", KEPT)
def test_a_variable_that_is_more_than_an_epigraph_stays(name):
    assert folded(problem_for(KEPT[name])[0]) is None


def test_a_norm_under_an_epigraph_is_enumerated(steps):
    steps("enumeration for a norm")
    (A, b), x = data(60, 30), cp.Variable(30, integer=True)
    direct = cvxpar.quantize(cp.Problem(cp.Minimize(cp.norm(A @ x - b))))
    result = cvxpar.quantize(
        cp.Problem(cp.Minimize(T), [cp.norm(A @ x - b) <= T]), warm_start=False
    )
    assert result.status == "optimal" and result.value == pytest.approx(direct.value)
