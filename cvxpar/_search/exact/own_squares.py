"""Moving as much of a quadratic's diagonal into its ridge as leaves the rest convex."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import cholesky, mirrored, plus_diagonal, spread
from cvxpar._core.base.precision import EPS
from cvxpar._core.model.design import Design
from cvxpar._core.model.losses import Squares
from cvxpar._core.model.smooth import SmoothLoss

_MAX_DENSE = 1500  # entries, whose Hessian is factored
_TUNING_WORK = 4e9  # Newton steps times the cube of the entries
_WORTH = 1e-3  # of the diagonal, on average
_BARRIERS = (1.0, 0.2, 0.04, 0.01)  # on the rest's determinant, against each share's logarithm
_NEWTON_STEPS = 4  # for each barrier


def with_own_squares(smooth: SmoothLoss, entries: Array, near: Array) -> SmoothLoss:
    """Return the same loss with more of it in the ridge of these entries, if that can be done.

    The new loss is at most the old, and differs only by rounding in the distance from `near`.
    """
    curved = np.flatnonzero(smooth.column_curvature) if smooth.is_quadratic else entries[:0]
    is_wanted = np.isin(curved, entries)
    if not is_wanted.any() or curved.size > min(_MAX_DENSE, smooth.design.height):
        return smooth
    size = np.sqrt(smooth.column_curvature[curved])
    data = Design(smooth.design.columns(curved, 1 / size), curved.size)
    hessian = mirrored(data.gram(smooth.peak_curvature))
    margin = 4 * EPS * curved.size * (curved.size + np.sqrt(data.height))  # for the rounding
    shares = _largest_diagonal(plus_diagonal(hessian, -margin), is_wanted)
    if shares[is_wanted].mean() < _WORTH:
        return smooth
    upper = la.cholesky(plus_diagonal(hessian, -margin - shares)) * size
    if sp.issparse(smooth.design.block) and np.count_nonzero(upper) < upper.size / 4:
        upper = sp.csr_array(upper)

    t = smooth.design.forward(near)
    gradient = smooth.design.adjoint(smooth.slope(t))
    moved = np.zeros(near.size)
    moved[curved] = shares * size**2
    ridge = smooth.ridge + moved
    pull = np.divide(moved, ridge, out=np.zeros(near.size), where=ridge > 0)
    apart = near - smooth.centre
    constant = smooth.rows_value(t) - gradient @ near + (smooth.ridge * pull) @ apart**2 / 2
    one = np.ones(curved.size)
    return replace(
        smooth,
        design=Design(spread(upper, curved, near.size), near.size),
        rows=(Squares(one / 2, one, -upper @ near[curved]),),
        ridge=ridge,
        centre=smooth.centre + pull * apart,
        linear=smooth.linear + gradient,
        constant=smooth.constant + float(constant),
    )


def _largest_diagonal(hessian: Array, is_wanted: Array) -> Array:
    """Return a large diagonal d on the wanted entries, with hessian - d positive definite.

    It maximises sum(log d) under a shrinking barrier, by Newton's method. If the matrix is not
    positive definite, d is 0.
    """
    diagonal = np.zeros(len(hessian))

    def factor(d: Array) -> Array | None:
        diagonal[is_wanted] = d
        return cholesky(plus_diagonal(hessian, -diagonal).T) if d.min() >= 0 else None

    def inverse(lower: Array) -> Array:
        return mirrored(la.lapack.dpotri(lower, lower=True)[0])[np.ix_(is_wanted, is_wanted)]

    if (lower := factor(diagonal[is_wanted])) is None:
        return diagonal
    # The start is a multiple of each entry's curvature when all the others follow it.
    spread = inverse(lower)
    own = np.sqrt(spread.diagonal())
    last = [own.size - 1] * 2
    d = 1 / own**2 / la.eigvalsh(spread / own / own[:, None], subset_by_index=last)[0]
    barriers = np.repeat(_BARRIERS, _NEWTON_STEPS)
    is_tuned = barriers.size * len(hessian) ** 3 <= _TUNING_WORK
    d *= 0.5 if is_tuned else 1 - _BARRIERS[-1]
    if (lower := factor(d)) is None:
        return 0 * diagonal
    for barrier in barriers if is_tuned else ():
        spread = inverse(lower) * np.sqrt(d) * np.sqrt(d)[:, None]
        curvature = plus_diagonal(barrier * spread**2, 1.0)
        step = la.solve(curvature, 1 - barrier * spread.diagonal(), assume_a="pos")
        for length in 0.5 ** np.arange(20):
            if factor(d * (1 + length * step)) is not None:
                d = d * (1 + 0.8 * length * step)  # well inside, since the set is convex
                break
        lower = factor(d)
        assert lower is not None
    return diagonal
