"""If plain CVXPY solves a convex model, cvxpar proves the same optimum."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from helpers import UNEVEN, UNINITIALISED, by_hand

import cvxpar

pytestmark = pytest.mark.filterwarnings(UNINITIALISED, "ignore:.*backend", "ignore:.*approximat")


class Parts:
    """Fresh variables and data for one model."""

    def __init__(self, seed, inline):
        self.inline, self.inlined = inline, []
        rng = np.random.default_rng(seed)
        self.A, self.b, self.c = rng.normal(size=(6, 3)), rng.normal(size=6), rng.normal(size=3)
        self.x, self.t, self.s = cp.Variable(3), cp.Variable(), cp.Variable(nonneg=True)
        self.S, self.P = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True)
        self.H, self.X = cp.Variable((2, 2), hermitian=True), cp.Variable((3, 2))
        root = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
        self.K, self.C = root + root.conj().T, root.real @ root.real.T + 0.3 * np.eye(2)
        self.r, self.fit = self.A @ self.x - self.b, cp.sum_squares(self.x - 2 * self.c)


def nearest(m, limit):
    y = cp.Variable(3)
    inner = cp.Problem(cp.Minimize(cp.norm1(m.x - y) + cp.sum_squares(y)), [y >= limit])
    if m.inline:  # CVXPY 1.9 fails on some partial problems, so the oracle writes them out
        m.inlined += inner.constraints
        return inner.objective.expr
    return partial_optimize(inner, opt_vars=[y])


def ones(m):
    return np.ones(3) if m.inline else m.x**0  # CVXPY solves with a single 1


def support(m):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y - m.c) <= 1, y[0] <= m.c[0]])(m.x)


# name: parts -> a loss, or (loss, constraints). The PAR acts on x and on every real matrix.
MODELS = {
    "matrix_frac": lambda m: cp.matrix_frac(m.c, cp.diag(m.x)),
    "matrix_frac of two": lambda m: cp.matrix_frac(m.x[:2] - 1, m.S) + cp.trace(m.S),
    "von_neumann_entr": lambda m: cp.sum_squares(m.P - m.C) - cp.von_neumann_entr(m.P),
    "quantum_rel_entr": lambda m: (cp.quantum_rel_entr(m.P, m.C), [cp.trace(m.P) == 1]),
    "log_det": lambda m: cp.trace(m.C @ m.S) - cp.log_det(m.S),
    "tr_inv": lambda m: cp.tr_inv(m.S) + cp.trace(m.C @ m.S),
    "lambda_max": lambda m: cp.lambda_max(m.S - m.C) + cp.sum_squares(m.S - 1),
    "lambda_sum_largest": lambda m: cp.lambda_sum_largest(m.S, 1) + cp.sum_squares(m.S - m.C),
    "sigma_max": lambda m: cp.sigma_max(m.X - 2 * m.A[:3, :2]),
    "normNuc": lambda m: cp.normNuc(m.X - m.A[:3, :2]),
    "semidefinite": lambda m: (cp.sum_squares(m.S - m.K.real), [m.S >> 0.1 * m.C]),
    "hermitian": lambda m: (cp.sum_squares(m.H - m.K) + m.fit, [m.H >> 0, m.H << 2 * np.eye(2)]),
    "hermitian lambda_max": lambda m: cp.lambda_max(m.H) + cp.sum_squares(m.H - m.K) + m.fit,
    "complex equality": lambda m: (cp.norm1(m.H - m.K) + m.fit, [m.H[0, 1] == m.x[0] + 1j]),
    "perspective": lambda m: (
        cp.perspective(cp.sum_squares(m.r), m.s) + 9 * cp.square(m.s - 1) + m.fit
    ),
    "perspective limit": lambda m: (
        m.fit + m.s,
        [cp.perspective(cp.sum(cp.exp(m.x)), m.s) <= 2, m.s >= 0.1],
    ),
    "partial_optimize": lambda m: nearest(m, 0.2) + m.fit,
    "partial_optimize limit": lambda m: (m.fit, [nearest(m, -1) <= 0.5]),
    "support function": lambda m: support(m) + m.fit,
    "support function limit": lambda m: (m.fit, [support(m) <= 0.5]),
    "power 0": lambda m: (m.fit + cp.sum(ones(m)), [cp.norm(m.x - ones(m)) <= cp.mean(ones(m))]),
    "power 1": lambda m: cp.sum_squares(m.r**1),
    "power pi": lambda m: cp.sum(cp.abs(m.r) ** np.pi),
    "exact power": lambda m: cp.sum(cp.power(cp.abs(m.r), 1.7, approx=False)),
    "exact geo_mean": lambda m: m.fit - cp.geo_mean(m.x + 1, approx=False),
    "geo_mean": lambda m: (m.fit, [cp.geo_mean(m.x) >= 0.7]),
    "harmonic_mean": lambda m: m.fit - cp.harmonic_mean(m.x + 1),
    "inv_prod": lambda m: m.fit + cp.inv_prod(m.x + 1),
    "sqrt": lambda m: m.fit - cp.sum(cp.sqrt(m.A @ m.x + 1)),
    "inv_pos": lambda m: (m.fit, [cp.sum(cp.inv_pos(m.x)) <= 5]),
    "pnorm": lambda m: cp.pnorm(m.r, 3) + cp.pnorm(m.r, 1.5),
    "quad_over_lin": lambda m: cp.quad_over_lin(m.r, m.t) + m.t,
    "kl_div": lambda m: cp.sum(cp.kl_div(np.abs(m.b), np.abs(m.A) @ m.x)),
    "rel_entr": lambda m: (cp.sum(cp.rel_entr(m.x, np.abs(m.c))), [cp.sum(m.x) == 1]),
    "zero count": lambda m: cp.sum(m.x) - np.arange(3) @ cp.log(m.x),
    "apex": lambda m: cp.quad_over_lin(m.x, m.t) + m.t + 1,
    "xexp": lambda m: cp.xexp(m.s) - 3 * m.s + m.fit,
    "log1p": lambda m: m.fit - cp.sum(cp.log1p(m.x)),
    "log_normcdf": lambda m: -cp.sum(cp.log_normcdf(m.r)),
    "loggamma": lambda m: cp.sum(cp.loggamma(m.x + 1)) + m.fit,
    "log_sum_exp": lambda m: (m.fit, [cp.log_sum_exp(m.r) <= 3]),
    "sum_largest": lambda m: cp.sum_largest(cp.abs(m.r), 2),
    "dotsort": lambda m: cp.dotsort(m.r, np.arange(3.0)) + m.fit,
    "cvar": lambda m: cp.cvar(m.r, 0.6) + m.fit,
    "cummax": lambda m: cp.sum(cp.cummax(m.r)) + m.fit,
    "ptp and std": lambda m: cp.ptp(m.r) + cp.std(m.r),
    "total variation": lambda m: cp.tv(m.X) + cp.sum_squares(m.X - 3 * m.A[:3, :2]),
    "mixed_norm": lambda m: cp.mixed_norm(m.X - m.A[:3, :2], 2, 1),
    "kron": lambda m: cp.norm1(cp.kron(m.C, m.X) - 1),
    "exponential cone": lambda m: (m.fit, [cp.ExpCone(m.x[0], m.x[1], m.x[2])]),
    "exponential cones": lambda m: (m.fit, [cp.ExpCone(m.r[:2], np.ones(2), m.x[:2] + 2)]),
    "cone with a constant": lambda m: (
        m.fit,
        [cp.ExpCone(cp.hstack([0, m.t]), np.ones(2), m.x[:2] + 1)],
    ),
    "power cone": lambda m: (m.fit, [cp.PowCone3D(m.x[0], m.x[1], m.x[2], 0.3)]),
    "wide power cone": lambda m: (
        m.fit,
        [cp.PowConeND(m.x, m.r[0] + 2, np.array([0.2, 0.3, 0.5]))],
    ),
    "second-order cones": lambda m: (m.fit + cp.sum_squares(m.X - 1), [cp.SOC(m.x, m.X, axis=1)]),
    "NonNeg": lambda m: (m.fit, [cp.NonNeg(1 - cp.norm1(m.x)), cp.Zero(m.x[0] - m.x[1])]),
    "infinite side": lambda m: (m.fit, [cp.abs(m.x) <= np.array([np.inf, 0.3, np.inf])]),
    "empty variable": lambda m: m.fit + cp.sum(cp.Variable(0)),
    "empty slice": lambda m: (m.fit + cp.sum(m.x[:0]), [m.x[:0] >= 1]),
    "empty stack": lambda m: cp.norm1(cp.hstack([m.r, cp.Variable(0)])),
    "unused direction": lambda m: (cp.norm1(m.r), [m.t >= cp.norm(m.x)]),
    "infimum at infinity": lambda m: m.fit + cp.exp(m.t),
    "zero optimum": lambda m: (1e-3 * m.c @ m.x, [cp.norm(m.x) <= 1, m.A @ m.x <= 1]),
    "zero row": lambda m: (m.fit + m.t + m.s, [m.t >= m.s, cp.square(m.s) <= m.t]),
    "sparse": lambda m: cp.norm_inf(sp.csr_array(m.A * (m.A > 0)) @ m.x - m.b),
    "indicator": lambda m: m.fit + cp.transforms.indicator([cp.norm(m.x) <= 0.5]),
}


def problem_of(name, seed, par):
    parts = Parts(seed, inline=not isinstance(par, cvxpar.PAR))
    made = MODELS[name](parts)
    loss, constraints = made if isinstance(made, tuple) else (made, [])
    used = {id(v) for each in (loss, *constraints) for v in each.variables()}
    penalised = [v for v in (parts.x, parts.S, parts.P, parts.X) if id(v) in used]
    return cp.Problem(
        cp.Minimize(loss + 0.1 * sum(map(par, penalised))), constraints + parts.inlined
    )


def check(name, seed):
    par = (cvxpar.convex, cvxpar.ridge)[seed % 2](UNEVEN)
    reference = by_hand(lambda p: problem_of(name, seed, p), par)
    expected, problem = reference.solution.opt_val, problem_of(name, seed, par)
    result = cvxpar.solve(problem)
    assert result.status == reference.status.removesuffix("_inaccurate")
    # CVXPY's own answer is that of its approximation to these atoms.
    slack = 1e-4 if name in ("quantum_rel_entr", "power pi") else 2e-7
    assert result.value == pytest.approx(expected, rel=slack, abs=1e-9)
    assert result.lower_bound <= expected + slack * abs(expected) + 1e-9
    assert result.status != "optimal" or cvxpar.certify(problem).optimal


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_same_optimum_as_plain_cvxpy(name, seed):
    if name.startswith("empty") and cp.__version__.startswith("1.8"):
        pytest.skip("CVXPY 1.8 has no empty expressions")
    check(name, seed)
