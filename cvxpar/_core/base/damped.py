"""Linear systems with the matrix I + B B' or I + B' B."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.band import Band, count_pairs, factor_work
from cvxpar._core.base.linalg import cholesky, column_squares, outer_gram, substitute, times
from cvxpar._core.base.work import DENSE_FLOP, NONZERO, PAIR, Meter

Solve = Callable[[Array], Array]
DENSE_FACTOR_LIMIT = 1500  # the largest sparse system worth a dense Cholesky factor
_BAND_CALLS = 300_000  # the work of a banded factor, whatever its size
_LIKELY_CG_STEPS = 1000  # on a matrix that has a narrow band, and so is seldom well conditioned
_CG_ACCURACY = 1e-10  # near that of a factorization, unless the caller asks for less
_CG_STEPS = 5000
_CG_CALLS = 15_000  # the work of a step, whatever its size
# Where B is huge, rounding can outweigh the identity. These shares of the diagonal are then added.
_JITTERS = (0.0, 1e-14, 1e-12, 1e-9, 1e-6)


class Columns:
    """Apply diag(rows) @ matrix[:, columns] @ diag(scale) without copying the columns."""

    def __init__(self, matrix: Matrix, rows: Array, columns: Array, scale: Array) -> None:
        self.matrix = matrix
        self.rows = rows
        self.columns = columns
        self.scale = scale
        self.shape = (rows.size, columns.size)

    def forward(self, x: Array) -> Array:
        full = np.zeros(self.matrix.shape[1])
        full[self.columns] = self.scale * x
        return self.rows * times(self.matrix, full)

    def adjoint(self, y: Array) -> Array:
        return self.scale * times(self.matrix.T, self.rows * y)[self.columns]


class Damped:
    """Solve with I + B B' and I + B' B by factoring just one of them.

    Given a matrix B it picks the smaller. A sparse one gets a banded factor if that is cheapest.
    Otherwise a large one gets conjugate gradients. Given `Columns`, it needs `gram`, which builds
    the lower triangle of B B' (if `wide`) or of B' B.
    """

    def __init__(
        self, block: Matrix, gram: Callable[[], Array] | None = None, wide: bool | None = None
    ) -> None:
        self.wide = block.shape[0] <= block.shape[1] if wide is None else wide
        self.accuracy = _CG_ACCURACY
        self.meter = Meter()  # of the conjugate gradients
        self._solve: Solve
        if gram:
            self._forward = block.forward
            self._adjoint = block.adjoint
            self._solve = self._factored(gram)
            return
        across = block.T
        self._forward = partial(times, block)
        self._adjoint = partial(times, across)
        side = block if self.wide else across
        size = side.shape[0]
        if size == 0:
            self._solve = np.copy
        elif sp.issparse(side) and (solve := _banded(sp.csc_array(side))):
            self._solve = solve
        elif not sp.issparse(side) or size <= DENSE_FACTOR_LIMIT:
            self._solve = self._factored(lambda: outer_gram(side))
        else:
            self._solve = lambda rhs: conjugate_gradients(
                side, rhs, self.accuracy, meter=self.meter
            )[0]

    def rows(self, rhs: Array) -> Array:
        """Return (I + B B')^-1 rhs."""
        if self.wide:
            return self._solve(rhs)
        return rhs - self._forward(self._solve(self._adjoint(rhs)))

    def columns(self, rhs: Array) -> Array:
        """Return (I + B' B)^-1 rhs."""
        return rhs - self._adjoint(self.across(rhs)) if self.wide else self._solve(rhs)

    def across(self, rhs: Array) -> Array:
        """Return B (I + B' B)^-1 rhs."""
        return self._solve(self._forward(rhs)) if self.wide else self._forward(self._solve(rhs))

    @staticmethod
    def _factored(gram: Callable[[], Array]) -> Solve:
        for jitter in _JITTERS:
            matrix = gram()
            shift = 1 + jitter * matrix.diagonal() if jitter else 1.0
            factor = cholesky(matrix, shift)
            if factor is not None:
                return partial(substitute, factor)
        raise np.linalg.LinAlgError("A linear system is not positive definite; check the data.")


def conjugate_gradient_work(nonzeros: int, size: int) -> float:
    """Return the work of one step."""
    return _CG_CALLS + 2 * NONZERO * nonzeros + 3 * size


def conjugate_gradients(
    block: Matrix,
    rhs: Array,
    accuracy: float = _CG_ACCURACY,
    steps: int = _CG_STEPS,
    meter: Meter | None = None,
) -> tuple[Array, bool]:
    """Return (I + B B')^-1 rhs for a sparse B, and whether the accuracy was reached.

    It is written out here because SciPy's steps cost twice as much. If rounding breaks the
    recurrence, it returns the last iterate, which still goes downhill.
    """
    # The squares of a tiny or huge rhs leave the range of floats. A power of two scales exactly.
    exponent = np.frexp(np.abs(rhs).max())[1]
    residual = np.ldexp(rhs, -exponent)
    across = block.T
    x = np.zeros(rhs.size)
    diagonal = 1 + column_squares(across, np.ones(block.shape[1]))
    direction = residual / diagonal
    size = blas.ddot(residual, direction)
    error = blas.ddot(residual, residual)
    goal = accuracy**2 * error
    work = conjugate_gradient_work(block.nnz, rhs.size)
    for _ in range(steps):
        if meter:
            meter.spend(work)
        image = blas.daxpy(direction, block @ (across @ direction))
        curvature = blas.ddot(direction, image)
        if not (0 < size < np.inf and 0 < curvature < np.inf):
            break
        x = blas.daxpy(direction, x, a=size / curvature)
        residual = blas.daxpy(image, residual, a=-size / curvature)
        error = blas.ddot(residual, residual)
        if error <= goal:
            break
        descent = residual / diagonal
        last = size
        size = blas.ddot(residual, descent)
        direction = blas.daxpy(direction, descent, a=size / last)
    return np.ldexp(x, exponent), error <= goal < np.inf


def _banded(side: sp.csc_array) -> Solve | None:
    """Return a banded solver for I + side @ side.T, or None if another way is quicker."""
    size = side.shape[0]
    other = DENSE_FLOP * size**3 / 3
    if size > DENSE_FACTOR_LIMIT:
        other = _LIKELY_CG_STEPS * conjugate_gradient_work(side.nnz, size)
    forming = _BAND_CALLS + 3 * PAIR * count_pairs(np.diff(side.indptr))
    if 4 * forming > other:  # the look would be wasted too often
        return None
    band = Band(side)
    if forming + factor_work(size, band.width) > other:
        return None
    for jitter in _JITTERS:
        with contextlib.suppress(np.linalg.LinAlgError):
            band.factor(np.ones(side.shape[1]), np.ones(size), jitter)
            return band.solve
    return None
