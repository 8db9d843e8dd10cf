"""The guarantees of Ma and Xiao, "Quantization through Piecewise-Affine Regularization" (2025).

The statistical ones concern ``sum_squares(A @ x - b) / (2 * n) + lam * par(x)`` with
``b = A @ x_true + noise``. Each function has explicit constants, and corrects the paper where
docs/paper.md says so.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import has_parallel_columns
from cvxpar._core.function.par import PAR

__all__ = [
    "excess_risk_bound",
    "lasso_error_bound",
    "quantization_bound",
    "ridge_distances",
    "storage_bits",
]


@dataclass(frozen=True)
class QuantizationBound:
    """State that at least the share `rate` of entries lie on levels, if the assumptions hold."""

    rate: float
    failed_assumptions: tuple[str, ...]

    @property
    def applies(self) -> bool:
        return not self.failed_assumptions


@dataclass(frozen=True)
class RidgeDistances:
    """Hold two bounds on the distance to the ridge solution.

    `euclidean` bounds the plain distance, and `in_sample` bounds ``norm(A @ error) / sqrt(n)``.
    """

    euclidean: float
    in_sample: float


@dataclass(frozen=True)
class ExcessRiskBound:
    """State that the mean excess risk is at most `risk`, at `lam` with a ridge PAR of `step`."""

    risk: float
    lam: float
    step: float


@dataclass(frozen=True)
class LassoErrorBound:
    """State that, with this `lam`, the estimate is within `error` of the truth.

    The PAR is at least ``nu * abs(x)`` and has no slope steeper than `a_max`. The restricted
    eigenvalue must hold on the cone with factor `cone`.
    """

    error: float
    lam: float
    nu: float
    a_max: float
    cone: float


def quantization_bound(A: ArrayLike, par: PAR) -> QuantizationBound:
    """Return the bound ``1 - n / d`` on the quantization rate, and which of its assumptions fail.

    It holds at each local minimum of ``g(A @ x) + lam * par(x)`` with smooth g, ``lam > 0`` and no
    constraints. It needs a design drawn from a continuous distribution, which no finite check can
    confirm; this one looks for the usual signs that it is not.
    """
    A = _design(A)
    f = _par(par)._pieces
    n, d = A.shape
    norms = np.linalg.norm(A, axis=0)
    directions = A / np.where(norms, norms, 1)
    convex_knots = f.knots[f.slopes[1:] > f.slopes[:-1]]
    kinks_are_levels = np.isin(convex_knots, par.levels).all()
    problems = {
        "the PAR has a jump or a gap": f.is_discontinuous,
        "the PAR has a zero slope": np.any(f.slopes == 0),
        "the PAR has a convex kink that is not a level": not kinks_are_levels,
        "the design has a zero column": not norms.all(),
        "the design has parallel columns": n > 1 and has_parallel_columns(directions),
        "the design's entries repeat, so it is not continuous": np.unique(A).size < 0.9 * A.size,
    }
    failed = tuple(text for text in problems if problems[text])
    return QuantizationBound(max(1 - n / d, 0.0), failed)


def ridge_distances(d: int, step: float, lam: float) -> RidgeDistances:
    """Bound how far the solution with ``ridge(grid(step, limit))`` is from ridge regression's.

    The grid must be wide enough to hold both solutions.
    """
    d = inputs.as_count(d, "d")
    step = inputs.as_positive(step, "step")
    euclidean = float(np.sqrt(d / 2) * step)
    return RidgeDistances(euclidean, euclidean * inputs.as_positive(lam, "lam") ** 0.5)


def excess_risk_bound(
    A: ArrayLike, sigma: float, norm: float, step: float | None = None
) -> ExcessRiskBound:
    """Bound the mean of ``sum_squares(A @ (x - x_true)) / n`` over noise of size `sigma`.

    `norm` is at least the norm of x_true. The bound is ``lam * (d * step**2 + norm**2) +
    sigma**2 * trace / (lam * n)``, with `trace` that of ``A.T @ A / n``, at its best `lam`. The
    default `step`, ``norm / sqrt(d)``, is the largest that keeps ridge regression's rate.
    """
    A = _design(A)
    n, d = A.shape
    sigma = inputs.as_positive(sigma, "sigma")
    norm = inputs.as_positive(norm, "norm")
    step = norm / d**0.5 if step is None else inputs.as_positive(step, "step")
    bias = d * step**2 + norm**2
    variance = sigma**2 * float(np.sum(A * A)) / n**2
    return ExcessRiskBound(2 * (bias * variance) ** 0.5, (variance / bias) ** 0.5, step)


def lasso_error_bound(
    A: ArrayLike,
    noise: ArrayLike,
    par: PAR,
    sparsity: int,
    gamma: float,
    lam: float | None = None,
) -> LassoErrorBound:
    """Bound the error of a global minimiser by ``3 * lam * a_max * sqrt(sparsity) / gamma``.

    x_true has `sparsity` nonzeros and `gamma` is a restricted eigenvalue of ``A.T @ A / n``; its
    smallest eigenvalue always serves. `lam` must be at least ``2 * max(abs(A.T @ noise)) /
    (nu * n)``, which is the default.
    """
    A = _design(A)
    noise = inputs.as_vector(noise, "noise")
    f = _par(par)._pieces
    inputs.check_length(noise, len(A), "noise", "one for each row of A")
    if f.is_discontinuous:
        raise ValueError("par has a jump or a gap; this bound needs a continuous PAR.")
    if np.isinf(f.slopes).any() or par.value(0.0) != 0:
        raise ValueError("par must be 0 at 0 and have no walls; use lasso, bridge or quasiconvex.")
    away = f.knots != 0
    near = f.slopes[list(f.sides(np.zeros(())))] * [-1, 1]
    ratios = f.values[away] / np.abs(f.knots[away])
    nu = float(np.r_[ratios, near, -f.slopes[0], f.slopes[-1]].min())
    if nu <= 0:
        raise ValueError(
            "par must grow at least like nu * abs(x) for some nu > 0; this one does not."
        )
    least = 2 * float(np.abs(A.T @ noise).max()) / (nu * len(A))
    lam = least if lam is None else inputs.as_positive(lam, "lam")
    if lam < least:
        raise ValueError(f"lam must be at least {least:.4g} for the bound to hold; got {lam}.")
    a_max = float(np.abs(f.slopes).max())
    size = inputs.as_count(sparsity, "sparsity", 0) ** 0.5 / inputs.as_positive(gamma, "gamma")
    return LassoErrorBound(3 * lam * a_max * size, lam, nu, a_max, 3 * a_max / nu)


def storage_bits(x: ArrayLike, par: PAR, float_bits: int = 32) -> int:
    """Count the bits that store x with a fixed-length code for the PAR's levels.

    Each entry off the levels also costs a float, and must be marked: by one more code word or by
    a list of positions, whichever is shorter. The table of levels is not counted.
    """
    x = inputs.as_floats(x, "x")
    count = _par(par).levels.size
    off = int(np.count_nonzero(x != par.round(x)))

    def width(symbols: int) -> int:
        return (symbols - 1).bit_length()

    listed = (x.size - off) * width(count) + off * width(x.size)
    marked = x.size * width(count + 1)
    return min(listed, marked) + off * inputs.as_count(float_bits, "float_bits")


def _design(A: ArrayLike) -> Array:
    A = inputs.as_floats(A, "A")
    if A.ndim != 2 or not A.size or not np.isfinite(A).all():
        raise ValueError(f"A must be a matrix of finite numbers; got shape {A.shape}.")
    return A


def _par(par: PAR) -> PAR:
    if not isinstance(par, PAR):
        raise TypeError(f"par must be a cvxpar.PAR, not {type(par).__name__}.")
    return par
