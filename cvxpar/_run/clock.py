"""The time left to a solve, which Ctrl-C cuts to nothing."""

from __future__ import annotations

import atexit
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from cvxpar._run.workers import in_background

T = TypeVar("T")

INTERRUPTED = "interrupted"
_OUT_OF_TIME = "time_limit reached"
_POLL = 0.05  # seconds; on Windows a longer wait would hold Ctrl-C back
_GRACE = 2.0  # seconds that a cancelled solver gets to hand over its best point


class Stop(Exception):
    """A solve must end early. The message says why, for the user."""


class OutOfTime(Stop):
    """The clock has run out, which may end no more than one step's share of the time."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.limit = float("inf") if limit is None else limit
        self._ctrl_c = threading.Event()

    @property
    def interrupted(self) -> bool:
        return self._ctrl_c.is_set()

    def interrupt(self) -> None:
        self._ctrl_c.set()

    def for_task(self) -> Clock:
        """Make a clock with the same deadline and Ctrl-C, whose shares leave this one alone."""
        clock = Clock(self.limit)
        clock.started = self.started
        clock._ctrl_c = self._ctrl_c
        return clock

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.interrupted else self.limit - self.elapsed

    def check(self) -> None:
        if self.interrupted:
            raise Stop(INTERRUPTED)
        if self.seconds_left <= 0:
            raise OutOfTime(_OUT_OF_TIME)

    @contextmanager
    def reserving(self, seconds: float) -> Iterator[None]:
        """Bring the deadline forward by so many seconds, for the work inside."""
        limit = self.limit
        if limit < float("inf"):
            self.limit -= seconds
        try:
            yield
        finally:
            self.limit = limit

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Give the work inside this share of the time that is left, and end it quietly then."""
        with suppress(OutOfTime), self.reserving((1 - share) * max(self.seconds_left, 0)):
            yield
        self.check()

    def interruptible(
        self,
        work: Callable[[], T],
        cancel: Callable[[], Any] | None = None,
        patience: float | None = None,
    ) -> T:
        """Run compiled code in a thread, so that this one can hear Ctrl-C.

        Ctrl-C stops the clock and calls `cancel`. Work that still goes on is left behind, and
        the KeyboardInterrupt is raised. So is work that outlasts `patience`, with a TimeoutError.
        """
        done = threading.Event()
        waiting = Clock(patience)
        outcome = in_background(work)
        outcome.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(_POLL):
                if waiting.seconds_left <= 0:
                    atexit.register(done.wait)  # a call back into a closing interpreter aborts it
                    raise TimeoutError
        except KeyboardInterrupt:
            self.interrupt()
            if cancel is None:
                raise
            grace = Clock(_GRACE)
            while not done.is_set():
                cancel()
                if not done.wait(_POLL) and grace.seconds_left <= 0:
                    raise
        return outcome.result()

    def __reduce__(self) -> tuple[Any, ...]:
        # Two machines need not agree on the time of day, so the seconds left are what travels.
        return Clock, (self.seconds_left,)
