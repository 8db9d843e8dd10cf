"""What a solve shows while it runs. It only reads, so it cannot change the route."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cvxpar._run.history import Record
from cvxpar._run.trace import HEADER, TraceItem

_PATIENCE = 2.0  # seconds, after which a solve on a terminal shows progress unasked
_REFRESH = 0.5  # seconds between the lines for iterations, and the updates of the status line
_HEARTBEAT = 5.0  # seconds between the lines that `verbose` prints for a step that is running
_FIRST_ITERATIONS = 10  # that `verbose` prints however quick they are


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Display:
    """Print each step as it ends, and some of each method's iterations, if `verbose`.

    Otherwise a long solve that `may_show` its progress keeps a status line on a terminal.
    """

    def __init__(self, verbose: bool, may_show: bool) -> None:
        self._may_show = may_show
        self._verbose = verbose
        self._last_line = 0.0  # the solve's time at the last iteration that was printed
        if verbose:
            print(HEADER, flush=True)

    def show_step(self, item: TraceItem) -> None:
        if self._verbose:
            print(item, flush=True)

    def show_iteration(self, row: Record) -> None:
        """Print an iteration if it is due. A search's rounds show in its steps instead."""
        is_due = row.iteration <= _FIRST_ITERATIONS or row.time > self._last_line + _REFRESH
        if not (self._verbose and is_due) or np.isnan(row.primal_residual):
            return
        self._last_line = row.time
        words = f"primal residual {row.primal_residual:.1e}, dual {row.dual_residual:.1e}"
        if not np.isnan(row.quantization_rate):
            words += f", {row.quantization_rate:.1%} on levels"
        line = f"{'':>8} {row.objective:>15.9g} {'':>24}    iteration {row.iteration}: {words}"
        print(line, flush=True)

    @contextmanager
    def watching(self, running: Callable[[], TraceItem | None]) -> Iterator[None]:
        """Show the step that is running, from a thread, since a solver may hold this one."""
        is_main = threading.current_thread() is threading.main_thread()
        if not (self._verbose or (self._may_show and is_main and _is_watched())):
            yield
            return
        ended = threading.Event()
        show = _print_heartbeats if self._verbose else _keep_status_line
        thread = threading.Thread(target=show, args=(running, ended), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


def _print_heartbeats(running: Callable[[], TraceItem | None], ended: threading.Event) -> None:
    while not ended.wait(_HEARTBEAT):
        if (item := running()) and item.seconds >= _HEARTBEAT:
            print(item, flush=True)


def _keep_status_line(running: Callable[[], TraceItem | None], ended: threading.Event) -> None:
    """Rewrite one line of standard error, and leave it blank at the end."""
    started = time.perf_counter()
    width = 0
    while not ended.wait(_REFRESH if width else _PATIENCE):
        if item := running():
            line = f"{time.perf_counter() - started:.0f}s  {item.step}"
            for name, number in (("value", item.value), ("bound", item.lower_bound)):
                line += f"  {name} {number:.6g}" if np.isfinite(number) else ""
            line = line[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width = max(width, len(line))
    if width:
        print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)


class ProgressBar:
    """Draw a bar on standard error. Unless `forced`, it `may_appear` in a slow terminal run."""

    def __init__(self, total: int, noun: str, forced: bool, may_appear: bool = True) -> None:
        self._total = total
        self._noun = noun
        self._forced = forced
        self._may_appear = may_appear
        self._is_shown = False
        self._started = time.perf_counter()

    def update(self, done: int) -> None:
        elapsed = time.perf_counter() - self._started
        if self._forced or (self._may_appear and elapsed > _PATIENCE and _is_watched()):
            bar = ("#" * (30 * done // self._total)).ljust(30, ".")
            line = f"\r[{bar}] {done}/{self._total} {self._noun}  {elapsed:.0f}s"
            print(line, end="", file=sys.stderr, flush=True)
            self._is_shown = True

    def close(self) -> None:
        if self._is_shown:
            print(file=sys.stderr)
