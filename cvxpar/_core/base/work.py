"""The weights by which methods estimate and count their work.

Work is in nanoseconds of one core of a 2025 server. It is always computed from sizes and counts,
never read from a clock, so that the same problem always takes the same route.
"""

from collections.abc import Callable

import numpy as np

MILLISECOND = 1e6
DENSE_FLOP = 0.035  # in a product of matrices, or a factorization
DENSE_ENTRY = 0.4  # of a matrix, in its product with a vector
NONZERO = 1.2  # the same for a sparse matrix
PAIR = 12.0  # of nonzeros that meet in a product of sparse matrices


class Overrun(Exception):
    """A method has done all the work that it was allowed."""


class Meter:
    """Count work, and raise `Overrun` once it is over both the limit and the `alternative`.

    That is the work of what would be done instead. It is asked for only if it matters.
    """

    def __init__(self, limit: float = np.inf, alternative: Callable[[], float] = float) -> None:
        self._spent = 0.0
        self._limit = limit
        self._alternative = alternative

    @property
    def is_over(self) -> bool:
        return self._spent > self._limit and self._spent > self._alternative()

    def spend(self, work: float) -> None:
        self._spent += work
        if self.is_over:
            raise Overrun


def in_words(work: float) -> str:
    return f"{work / MILLISECOND:,.0f} ms"
