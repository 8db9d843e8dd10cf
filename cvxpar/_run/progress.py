"""Progress on the terminal."""

import sys
import time

from cvxpar._run.history import Record


class IterationLog:
    """Prints the first iterations, then about two a second."""

    def __init__(self) -> None:
        self._printed = 0.0
        print(
            f"{'iter':>7} {'objective':>16} {'primal':>9} {'dual':>9} {'on levels':>10} {'time':>8}"
        )

    def __call__(self, row: Record) -> None:
        if row.iteration <= 10 or row.time > self._printed + 0.5:
            self._printed = row.time
            print(
                f"{row.iteration:>7} {row.objective:>16.9g} {row.primal_residual:>9.1e} "
                f"{row.dual_residual:>9.1e} {row.quantization_rate:>10.1%} {row.time:>7.2f}s",
                flush=True,
            )


class ProgressBar:
    """A bar on standard error. Unless it is `forced`, it waits for a slow run on a terminal."""

    def __init__(self, total: int, forced: bool) -> None:
        self._total, self._forced, self._shown = total, forced, False
        self._started = time.perf_counter()

    def update(self, done: int) -> None:
        elapsed = time.perf_counter() - self._started
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        if self._forced or (watched and elapsed > 2):
            bar = ("#" * (30 * done // self._total)).ljust(30, ".")
            print(
                f"\r[{bar}] {done}/{self._total}  {elapsed:.0f}s",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self._shown = True

    def close(self) -> None:
        if self._shown:
            print(file=sys.stderr)
