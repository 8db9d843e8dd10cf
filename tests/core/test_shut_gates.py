"""A limit of 0 on a norm pins exactly the entries under that norm."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpar

TARGET = np.array([[3.0, 0.4], [-2.0, 0.7], [1.0, -0.2]])

GATES = {
    "abs": lambda W, on: [cp.abs(W[i]) <= 1e6 * on for i in range(3)],
    "column norms": lambda W, on: [cp.norm(W, 2, axis=0) <= 1e6 * on],
    "row norms": lambda W, on: [cp.norm(W.T, 1, axis=1) <= 1e6 * on],
    "sums of sizes": lambda W, on: [cp.sum(cp.abs(W), axis=0) <= 1e6 * on],
    "largest sizes": lambda W, on: [cp.max(cp.abs(W), axis=0) <= 1e6 * on],
    "squares": lambda W, on: [cp.sum_squares(W[:, j]) <= 1e4 * on[j] for j in range(2)],
}


@pytest.mark.slow
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
@pytest.mark.parametrize("gate", GATES)
def test_nothing_is_left_behind_a_shut_gate(gate, call):
    pytest.importorskip("pyscipopt")
    W = cp.Variable((3, 2))
    on = cp.Variable(2, boolean=True)
    loss = cp.sum_squares(W - TARGET)
    result = call(cp.Problem(cp.Minimize(loss), [*GATES[gate](W, on), cp.sum(on) <= 1]))
    assert result.value == pytest.approx(np.sum(TARGET[:, 1] ** 2), rel=1e-6)
    assert np.all(W.value[:, 1] == 0)
