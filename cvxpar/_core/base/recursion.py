"""A higher recursion limit for deep expressions, such as a state that a Python loop builds up.

Reading and rescaling an expression takes up to three times the frames that CVXPY takes for it.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_FACTOR = 4


class _RecursionLimit:
    """Keep the recursion limit raised while any call needs it.

    Python has one limit for all threads, so the last call to end is the one that restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._users_limit = 0

    def enter(self) -> None:
        with self._lock:
            if not self._calls:
                self._users_limit = sys.getrecursionlimit()
                sys.setrecursionlimit(self._raised_limit)
            self._calls += 1

    def leave(self) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls and sys.getrecursionlimit() == self._raised_limit:
                sys.setrecursionlimit(self._users_limit)

    @property
    def _raised_limit(self) -> int:
        return min(_FACTOR * self._users_limit, 2**31 - 1)


_limit = _RecursionLimit()


@contextmanager
def deep_expressions() -> Iterator[None]:
    """Raise the recursion limit for the work inside, so that it takes whatever CVXPY takes."""
    _limit.enter()
    try:
        yield
    except RecursionError as error:
        error.add_note(
            "If an expression is nested thousands deep, give each of its steps a variable, "
            "as in s[t + 1] == a * s[t] + u[t]."
        )
        raise
    finally:
        _limit.leave()
