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
    r"""Return the least share of entries that lie on levels, and which of its assumptions fail.

    At each local minimum of :math:`g(Ax) + \lambda \sum_i \Psi(x_i)`, with a smooth :math:`g`,
    :math:`\lambda > 0` and no constraints,

    .. math:: \text{quantization rate} \ge 1 - n / d.

    This needs a design drawn from a continuous distribution. No finite check can confirm that, so
    this function looks for the usual signs that it is not.

    Parameters
    ----------
    A : array_like
        The design, with n rows and d columns.
    par : PAR
        The regularizer.

    Returns
    -------
    QuantizationBound
        It has the `rate`, whether the bound `applies`, and the `failed_assumptions` in words.

    Raises
    ------
    ValueError
        If `A` is not a matrix of finite numbers.
    TypeError
        If `par` is not a PAR.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> A = np.random.default_rng(0).standard_normal((20, 200))
    >>> bound = cvxpar.guarantees.quantization_bound(A, cvxpar.convex(range(-7, 8)))
    >>> bound.rate, bound.applies
    (0.9, True)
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
    r"""Bound how far the solution under `ridge` is from that of ridge regression.

    For levels that are multiples of :math:`q`, and wide enough to hold both solutions, their
    difference :math:`e` has

    .. math:: \|e\| \le q \sqrt{d / 2}, \qquad \|Ae\| / \sqrt{n} \le q \sqrt{\lambda d / 2}.

    Parameters
    ----------
    d : int
        The number of entries.
    step : float
        The distance between levels.
    lam : float
        The weight of the regularizer.

    Returns
    -------
    RidgeDistances
        It has the first bound as `euclidean`, and the second as `in_sample`.

    Raises
    ------
    ValueError
        If a number is not positive.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.guarantees.ridge_distances(d=8, step=0.5, lam=0.25)
    RidgeDistances(euclidean=1.0, in_sample=0.5)
    """
    d = inputs.as_count(d, "d")
    step = inputs.as_positive(step, "step")
    euclidean = float(np.sqrt(d / 2) * step)
    return RidgeDistances(euclidean, euclidean * inputs.as_positive(lam, "lam") ** 0.5)


def excess_risk_bound(
    A: ArrayLike, sigma: float, norm: float, step: float | None = None
) -> ExcessRiskBound:
    r"""Bound the mean error of prediction under `ridge`, at the best weight.

    For levels that are multiples of :math:`q`, the mean over the noise of
    :math:`\|A(x - x_\text{true})\|^2 / n` is at most

    .. math:: \lambda (d q^2 + \text{norm}^2)
        + \frac{\sigma^2 \operatorname{tr}(A^T A)}{\lambda n^2}.

    Parameters
    ----------
    A : array_like
        The design, with n rows and d columns.
    sigma : float
        The noise's standard deviation.
    norm : float
        At least the norm of the true x.
    step : float, optional
        The distance between levels. The default, ``norm / sqrt(d)``, is the largest that keeps
        ridge regression's rate.

    Returns
    -------
    ExcessRiskBound
        It has the `risk`, and the `lam` and `step` that achieve it.

    Raises
    ------
    ValueError
        If `A` is not a matrix of finite numbers, or a number is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> cvxpar.guarantees.excess_risk_bound(np.ones((8, 4)), sigma=1, norm=2)
    ExcessRiskBound(risk=4.0, lam=0.25, step=1.0)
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
    r"""Bound the error of a global minimiser under a PAR that grows like the l1 norm.

    If :math:`\Psi(x) \ge \nu |x|`, no slope exceeds :math:`a_{\max}`, and the true x has :math:`s`
    nonzeros, then

    .. math:: \|x - x_\text{true}\| \le 3 \lambda a_{\max} \sqrt{s} / \gamma.

    Parameters
    ----------
    A : array_like
        The design, with n rows and d columns.
    noise : array_like
        The noise in each row.
    par : PAR
        A continuous PAR without walls that is 0 at 0, such as `lasso`.
    sparsity : int
        The number s.
    gamma : float
        A restricted eigenvalue of ``A.T @ A / n``. Its smallest eigenvalue always serves.
    lam : float, optional
        The weight. It must be at least ``2 * max(abs(A.T @ noise)) / (nu * n)``, the default.

    Returns
    -------
    LassoErrorBound
        It has the `error`, `lam`, `nu` and `a_max`, and the factor of the `cone` on which the
        restricted eigenvalue must hold.

    Raises
    ------
    ValueError
        If the PAR does not meet these conditions, or `lam` is too small.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> par = cvxpar.lasso([-1, 0, 1], rise=0)
    >>> cvxpar.guarantees.lasso_error_bound(2 * np.eye(4), [0.5, 0, 0, 0], par, 1, 1).error
    1.5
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
    """Count the bits that store an array, with a code of fixed length for the PAR's levels.

    Each entry off the levels also costs a float. It must be marked too: by one more code word or by
    a list of positions, whichever is shorter. The table of levels is not counted.

    Parameters
    ----------
    x : array_like
        The numbers to store.
    par : PAR
        Its levels are the code's values.
    float_bits : int
        The size of a float.

    Returns
    -------
    int
        The number of bits.

    Raises
    ------
    ValueError
        If the PAR has no levels.
    TypeError
        If `par` is not a PAR.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.guarantees.storage_bits([0, 1, 3, 2, 1], cvxpar.convex([0, 1, 2, 3]))
    10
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
