"""The record of each step that ran or declined."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpar._core.base import html
from cvxpar._run.clock import INTERRUPTED, Stop
from cvxpar._run.store import Store, is_gain

_NESTED = " > "  # between a step and one that it asked for
HEADER = f"{'seconds':>8} {'value':>15} {'bound':>15} {'gap':>8}  step: outcome"


class TraceItem(NamedTuple):
    """Describe one step, and the best value and bound after it. `seconds` omits nested steps."""

    step: str
    outcome: str
    seconds: float
    value: float
    lower_bound: float

    def _numbers(self) -> tuple[str, str, str, str]:
        value, bound = (_shown(each, ".9g") for each in (self.value, self.lower_bound))
        return (
            f"{self.seconds:.3f}",
            value,
            bound,
            _shown(abs(self.value - self.lower_bound), ".1e"),
        )

    def __str__(self) -> str:
        return (
            "{:>8} {:>15} {:>15} {:>8}".format(*self._numbers()) + f"  {self.step}: {self.outcome}"
        )


def _shown(number: float, style: str) -> str:
    return format(number, style) if np.isfinite(number) else "-"


class Trace(tuple[TraceItem, ...]):
    """A Trace lists a solve's steps in the order in which they ended. It prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "\n".join([HEADER, *map(str, self)])

    def _repr_html_(self) -> str:
        rows = ((item.step, item.outcome, *item._numbers()) for item in self)
        return html.table(rows, ("step", "outcome", "seconds", "value", "bound", "gap"))


@dataclass
class OpenStep:
    """Stand for a running step, which may give its own `numbers`, in place of the store's."""

    name: str
    started: float
    outcome: str = ""
    has_nested: bool = False
    numbers: tuple[float, float] | None = None


class Tracer:
    """Collect the trace of one solve, in the user's `sign`, and show each item to `listener`."""

    def __init__(self, listener: Callable[[TraceItem], None], sign: float) -> None:
        self.items: list[TraceItem] = []
        self.store: Store | None = None  # the user's own model's, once that is read
        self._sign = sign
        self._listener = listener
        self._open: list[OpenStep] = []

    @contextmanager
    def step(self, name: str) -> Iterator[OpenStep]:
        """Time the work inside, and add its item however it ends."""
        outer = self._open[-1].name + _NESTED if self._open else ""
        entry = OpenStep(outer + name, time.perf_counter())
        self._open.append(entry)
        self._tell_store()
        try:
            yield entry
        except BaseException as error:
            is_stop = isinstance(error, Stop | KeyboardInterrupt)
            entry.outcome = f"{'stopped' if is_stop else 'failed'}: {str(error) or INTERRUPTED}"
            raise
        finally:
            item = self.item(self._open.pop())
            for each in self._open:
                each.started += item.seconds
                each.has_nested = True
            self._tell_store()
            self.items.append(item)
            self._listener(item)

    def gains(self) -> str:
        """Say in words what has been gained on the user's model since the last item."""
        if self.store is None or not self.items:
            return ""
        value = self._sign * self.items[-1].value
        bound = self._sign * self.items[-1].lower_bound
        gains = []
        if is_gain(value, self.store.value):
            gains.append("a better point" if value < np.inf else "a first point")
        if is_gain(-bound, -self.store.bound.value):
            gains.append("a better bound" if bound > -np.inf else "a first bound")
        return "found " + " and ".join(gains) if gains else ""

    def running(self) -> TraceItem | None:
        """Describe the innermost step that is running. Another thread may call this."""
        innermost = self._open[-1:]
        return self.item(innermost[0])._replace(outcome="running") if innermost else None

    def item(self, entry: OpenStep) -> TraceItem:
        store = self.store
        known = (store.value, store.bound.value) if store else (np.inf, -np.inf)
        value, bound = (float(self._sign * each) + 0.0 for each in entry.numbers or known)
        seconds = max(time.perf_counter() - entry.started, 0.0)
        return TraceItem(entry.name, entry.outcome, seconds, value, bound)

    def _tell_store(self) -> None:
        if self.store:
            self.store.step = self._open[-1].name if self._open else ""
