"""However a convex problem is spelled, each method finds the hand-written optimum."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, by_hand, data, huber, logistic, squares

import cvxpar

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*CPP backend", "ignore:.*sparse CVXPY"
)
N, D = 9, 12
A, B = data(N, D, spread=1.0)
RNG = np.random.default_rng(1)
W, S = RNG.uniform(0.5, 2, N), RNG.uniform(0.5, 2, D) * np.tile([1, -1], D // 2)
Y, LABEL = RNG.standard_normal((N, 3)), (B > 0) * 1.0
Q = A.T @ A / N + 0.1 * np.eye(D)
BAND = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(D, D), format="csc")
ZEROS = np.arange(D) % 3 / 10
x, c, t = cp.Variable(D), cp.Variable(), cp.Variable(N)
X, row, T = cp.Variable((D, 3)), cp.Variable((1, 3)), cp.Variable((2, 3, 2))
fit = squares(A, B, x)

# Each case is par -> objective, or par -> (objective, constraints).
SMOOTH = {
    "norm squared": lambda p: cp.norm(A @ x - B) ** 2 + p(x),
    "sum of squares": lambda p: cp.sum(cp.square(B - x @ A.T)) + p(x) / 7,
    "mean of powers": lambda p: cp.mean((A @ x - B) ** 2) + (2 * p(x) + 3) * 0.05,
    "quad_form": lambda p: cp.quad_form(x, Q) / 2 - (A.T @ B / N) @ x + 0.1 * p(x),
    "sparse quad_form": lambda p: cp.quad_form(x - 1, cp.psd_wrap(BAND)) + p(x),
    "weighted quad_form": lambda p: cp.quad_form(A @ x - B, np.diag(W)) + p(x),
    "sample weights": lambda p: W @ cp.square(A @ x + c - B) + p(x),
    "sparse": lambda p: squares(sp.csr_matrix(A * (A > 0)), B, x) + 0.1 * p(x),
    "ridge": lambda p: fit + 0.1 * cp.sum_squares(x[2:] - 1) + 0.1 * p(x),
    "denoising": lambda p: cp.sum_squares(x - S) + p(x),
    "two losses": lambda p: fit + logistic(A, -B, x) + 0.1 * p(x),
    "logistic": lambda p: logistic(A, B, x) + 0.01 * p(x),
    "cross-entropy": lambda p: (
        cp.sum(cp.logistic(A @ x + c) - cp.multiply(LABEL, A @ x + c)) + 0.1 * p(x)
    ),
    "cross-entropy, expanded": lambda p: cp.sum(cp.logistic(A @ x)) - (LABEL @ A) @ x + 0.1 * p(x),
    "huber": lambda p: huber(A, B, x) + 0.1 * p(x),
    "huber intercept": lambda p: W @ cp.huber(A @ x + c - B - 5) + p(x),
    "squared hinge": lambda p: cp.sum_squares(cp.pos(1 - cp.multiply(np.sign(B), A @ x))) + p(x),
    "weights with zeros": lambda p: fit + ZEROS @ p.elementwise(x),
    "slice": lambda p: fit + 0.1 * p(x[1:]),
    "two slices": lambda p: fit + 0.1 * p(x[::2]) + 0.3 * p(x[[1, 5, 3, 7, 9]]),
    "twice": lambda p: fit + 0.1 * p(x) + 0.2 * p(x),
    "scaled": lambda p: fit + 0.1 * p((x - 0.3) / S),
    "maximize": lambda p: cp.Maximize(4 - fit - 0.1 * p(x)),
    "matrix": lambda p: cp.sum_squares(A @ X - Y) + p(X),
    "matrix intercept": lambda p: cp.norm(A @ X + np.ones((N, 1)) @ row - Y, "fro") ** 2 + p(X),
    "matrix transposed": lambda p: cp.sum_squares(X.T @ A.T - Y.T) + p(X.T),
    "matrix logistic": lambda p: cp.sum(cp.logistic(cp.multiply(np.sign(Y), A @ X))) + 0.1 * p(X),
    "column weights": lambda p: (
        cp.sum_squares(A @ X - Y) + cp.sum(p.elementwise(X), axis=0) @ W[:3]
    ),
    "broadcast weights": lambda p: (
        cp.sum_squares(A @ X - Y) + cp.sum(cp.multiply(W[None, :3], p.elementwise(X)))
    ),
    "three axes": lambda p: cp.sum_squares(cp.sum(T, axis=1) - Y[:2, :2] * 4) + p(T),
    "cumsum": lambda p: cp.sum_squares(cp.cumsum(x) - S) + p(x),
    "convolution": lambda p: cp.sum_squares(cp.convolve(W[:3], x)[:D] - S) + p(x),
    "stacked": lambda p: (
        cp.sum_squares(cp.hstack([A @ x - B, x[:2], 1])) + p(cp.hstack([x[3:], x[0]]))
    ),
    "complex data": lambda p: cp.sum_squares((A + 1j * A[::-1]) @ x - B * (1 + 1j)) + p(x),
}
OTHER_SMOOTH = {
    "poisson": lambda p: cp.sum(cp.exp(A @ x / 3)) - W @ A @ x / 3 + 0.1 * p(x),
    "softmax": lambda p: cp.sum(cp.log_sum_exp(A @ X, axis=1)) - cp.sum(A @ X[:, 0]) + p(X),
    "barrier": lambda p: fit - cp.sum(cp.log(x[:3] - 0.1)) + 0.1 * p(x),
}
LINEAR = {
    "equality": lambda p: (fit + 0.1 * p(x), [cp.sum(x) == 3, x[0] == 2 * x[1]]),
    "repeated equality": lambda p: (fit + 0.1 * p(x), [cp.sum(x) == 3, 2 * cp.sum(x) == 6]),
    "bounds": lambda p: (fit + 0.1 * p(x), [x >= -0.4, 2 * x[:6] <= 1, x[7] == 0.3]),
    "infinite bounds": lambda p: (fit + 0.1 * p(x), [x <= np.where(S > 0, 0.2, np.inf)]),
    "no loss": lambda p: (p(x), [A @ x == B / 2]),
    "slack": lambda p: (cp.sum_squares(t) + p(x), [A @ x - t == B]),
    "logistic equality": lambda p: (logistic(A, B, x) + 0.01 * p(x), [cp.sum(x) == 1, x >= -1]),
    "matrix bounds": lambda p: (cp.sum_squares(A @ X - Y) + 0.1 * p(X), [X <= 0.2]),
}
GENERAL = {
    "inequality": lambda p: (fit + 0.1 * p(x), [A[:3] @ x <= -1]),
    "norm": lambda p: (fit + 0.1 * p(x), [cp.norm(x) <= 1.5]),
    "cone": lambda p: (fit + 0.1 * p(x) + c, [cp.SOC(c, x[:4] - 1)]),
    "exponential": lambda p: (fit + 0.1 * p(x), [cp.log_sum_exp(x) <= 2]),
    "l1 loss": lambda p: cp.norm1(A @ x - B) + p(x),
    "minimax": lambda p: cp.norm_inf(A @ x - B) + 0.5 * p(x),
    "hinge": lambda p: cp.sum(cp.pos(1 - cp.multiply(np.sign(B), A @ x + c))) + 0.3 * p(x),
    "square-root loss": lambda p: cp.norm(A @ x - B) + p(x),
    "entropy": lambda p: (fit - cp.sum(cp.entr(x)) + 0.1 * p(x), [cp.sum(x) == 6]),
    "differences": lambda p: fit + 0.1 * p(cp.diff(x)),
    "residuals": lambda p: p(A @ x - B) + cp.sum_squares(x),
    "overlap": lambda p: fit + 0.1 * p(x) + 0.1 * p(2 * x[:5] + 0.2),
    "nuclear": lambda p: cp.sum_squares(A @ X - Y) + cp.normNuc(X) + 0.1 * p(X),
    "indicator": lambda p: fit + 0.1 * p(x) + cp.transforms.indicator([cp.sum(x) <= -1]),
}
CASES = [
    *((name, m) for name in SMOOTH for m in ("conic", "newton", "admm", "pg", "apg")),
    *((name, m) for name in OTHER_SMOOTH for m in ("auto", "admm", "apg")),
    *((name, m) for name in LINEAR for m in ("conic", "newton", "admm")),
    *((name, m) for name in GENERAL for m in ("auto", "admm")),
]
ALL = SMOOTH | OTHER_SMOOTH | LINEAR | GENERAL


def problem_of(case, par):
    made = case(par)
    objective, constraints = made if isinstance(made, tuple) else (made, [])
    wrapped = isinstance(objective, cp.Maximize)
    return cp.Problem(objective if wrapped else cp.Minimize(objective), constraints)


def check(case, par, method):
    expected = by_hand(lambda p: problem_of(case, p), par).solution.opt_val
    problem = problem_of(case, par)
    result = cvxpar.solve(problem, method, warm_start=False)
    assert result.status == problem.status == "optimal"
    assert result.value == pytest.approx(expected, rel=2e-7)
    assert problem.value == pytest.approx(result.value, rel=1e-9)
    assert result.lower_bound == pytest.approx(expected, rel=1e-6)
    assert cvxpar.certify(problem).optimal
    return result


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), CASES)
def test_optimum(name, method):
    result = check(ALL[name], cvxpar.convex(UNEVEN), method)
    table = result.certificate.table
    near = np.abs(table.value[:, None] - UNEVEN).min(axis=1) < 1e-6
    assert np.array_equal(near, table.on_level)


@pytest.mark.parametrize("name", ALL)
def test_optimum_without_walls(name):
    result = check(ALL[name], cvxpar.ridge(cvxpar.grid(0.5, 1)), "auto")
    unknown = ("cone", "exponential", "nuclear")
    assert result.method == ("conic" if name in unknown else "newton")


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [-0.3, np.arange(9.0).reshape(3, 3)]},
        {"symmetric": True},
        {"PSD": True},
        {"diag": True},
        {"sparsity": ([0, 1, 2], [1, 1, 0])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
@pytest.mark.parametrize("method", ["auto", "conic", "admm"])
def test_variable_attributes(attributes, method):
    Z = cp.Variable((3, 3), **attributes)
    check(lambda p: cp.sum_squares(A[:, :3] @ Z - 3 * Y) + p(Z), cvxpar.convex(UNEVEN), method)
    Z.value = Z.value  # CVXPY checks the attribute


def test_complex_variable():
    z, H = cp.Variable(D, complex=True), A + 1j * A[::-1]

    def case(p):
        return cp.sum_squares(H @ z - B * (2 + 1j)) + 3 * p(cp.real(z)) + 3 * p(cp.imag(z))

    assert check(case, cvxpar.convex(UNEVEN), "auto").quantization_rate > 0.2


def test_integer_variable():
    k, par = cp.Variable(integer=True), cvxpar.convex(UNEVEN)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.norm1(A @ x + k - B - 2.4) + par(x))))
    fixed = [
        by_hand(lambda p, j=j: cp.Problem(cp.Minimize(cp.norm1(A @ x + j - B - 2.4) + p(x))), par)
        for j in range(6)
    ]
    assert result.status == "optimal" and result[k] == np.argmin([each.value for each in fixed])
    assert result.value == pytest.approx(min(each.value for each in fixed))


@pytest.mark.parametrize("name", ["equality", "bounds", "matrix bounds", *list(GENERAL)[:4]])
@pytest.mark.parametrize("method", ["auto", "conic", "admm"])
def test_duals_equal_the_hand_written_ones(name, method):
    par = cvxpar.convex(UNEVEN)
    reference, problem = (
        by_hand(lambda p: problem_of(ALL[name], p), par),
        problem_of(ALL[name], par),
    )
    cvxpar.solve(problem, method)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        for dual, expected in zip(ours.dual_variables, theirs.dual_variables):
            assert np.shape(dual.value) == np.shape(expected.value)
            np.testing.assert_allclose(dual.value, expected.value, atol=1e-4)
