"""The interior-point method's cost hardly depends on the number of levels."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from helpers import data

import cvxpar

LOSSES = {
    "absolute": lambda r, x: (cp.norm1(r), []),
    "inequality": lambda r, x: (cp.sum_squares(r[:8]), [cp.sum(x) <= -1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("argument", [lambda x: x / 0.7, cp.diff])
def test_a_fine_interpolant_gives_the_answer_of_its_square(loss, argument):
    (A, b), x = data(50, 25, spread=0.3), cp.Variable(25)
    (cost, rules), z = LOSSES[loss](A @ x - b, x), argument(x)
    smooth = cp.Problem(cp.Minimize(cost + cp.sum_squares(z) / 2), rules).solve(cp.CLARABEL)
    par = cvxpar.ridge(np.linspace(-4, 4, 2**16 + 1))
    tracemalloc.start()
    result = cvxpar.solve(cp.Problem(cp.Minimize(cost + par(z)), rules))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, result.method) == ("optimal", "newton") and peak < 50e6
    assert result.value == pytest.approx(smooth, rel=1e-6)
