import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, by_hand, data
from numpy.testing import assert_allclose

import cvxpar

PARS = [cvxpar.convex(UNEVEN), cvxpar.ridge(UNEVEN), cvxpar.convex(range(-7, 8))]


def problem_of(seed, par):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 25))
    (A, b), x, G = data(2 * d, d, seed, spread=2), cp.Variable(d), rng.normal(size=(2, d))
    A = A * 10 ** rng.uniform(-1, 1, d) + rng.choice([0, 3]) * A[:, :1]
    penalty = par([x, -2 * x[1:], x, cp.diff(x)][seed % 4]) + cp.norm1(x - 0.3) * (seed % 4 == 2)
    limits = [[], [G @ x <= -0.1], [cp.sum(x) == 1, x >= -0.8]][seed % 3]
    objective = cp.sum_squares(A @ x - b) / d + 10 ** rng.uniform(-2, 1) * penalty
    return cp.Problem(cp.Minimize(objective), limits)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(36))
def test_a_strictly_convex_quadratic_takes_one_iteration(seed):
    par = PARS[seed // 12]
    problem, reference = problem_of(seed, par), by_hand(lambda p: problem_of(seed, p), par)
    result = cvxpar.solve(problem)
    assert (result.status, result.method, result.iterations) == ("optimal", "newton", 1)
    assert result.value == pytest.approx(reference.solution.opt_val, rel=1e-8)
    assert result.certificate.table.violation.max() < 1e-7 * result.value
    for ours, theirs in zip(problem.constraints[:1], reference.constraints):
        assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-4, atol=1e-4)
