"""The types of arrays, and a cache that arrays are the keys of."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy sparse array

Index = Array | slice

_MAX_KEPT = 4_000_000  # floats: glibc's limit of 32 MB


def keep_heap(floats: int) -> None:
    """Let temporary arrays of this total size reuse their memory.

    glibc hands freed memory back to the system, and fetching it again costs several times the
    arithmetic on it. It stops doing so below the size of the largest block that has been freed.
    """
    np.empty(min(floats, _MAX_KEPT))


class LastResults:
    """Keep the last result of each of an object's computations, with the array that it was for."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[Array, Array]] = {}

    def get(self, name: str, key: Array, compute: Callable[[], Array]) -> Array:
        known = self._known.get(name)
        if known is None or not np.array_equal(known[0], key):
            known = (key.copy(), compute())
            self._known[name] = known
        return known[1]
