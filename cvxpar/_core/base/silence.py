"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. When two threads do that, one
puts back what the other had set, and the user's warnings stay off for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

_thread = threading.local()


class _AsksTheThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, getattr(_thread, "ignored", ()))


class _Ignored(Warning, metaclass=_AsksTheThread):
    """Pose as the base class of every category that the current thread ignores."""


_FILTER = ("ignore", None, _Ignored, None, 0)


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a category of warnings in this thread, and leave other threads as they are."""
    before = getattr(_thread, "ignored", ())
    filters = cast(list[Any], warnings.filters)
    _thread.ignored = (*before, category)
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        _thread.ignored = before
        with suppress(ValueError):  # someone has reset the filters meanwhile
            filters.remove(_FILTER)
