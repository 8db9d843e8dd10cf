"""The search of all columns at once: an answer for each at first, and then better ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm, LearnedTerm
from cvxpar._run.clock import OUT_OF_TIME, Clock, Stop
from cvxpar._run.history import Record
from cvxpar._run.monitor import Monitor
from cvxpar._run.progress import ProgressBar
from cvxpar._search.heuristics.columns.grid import Grid
from cvxpar._search.heuristics.columns.quadratic import SharedQuadratic
from cvxpar._search.heuristics.columns.rounding import (
    ANNEALED,
    BEAM,
    DEEPER,
    FEEDBACK,
    Round,
    Rounding,
)

_SMALL, _WORTH = 20_000, 0.015  # entries that always get a beam, and the gain that others need
_RESERVE = 1.4  # times the time that reading the problem took, to certify the answer


class ColumnSearch:
    """The best levels so far for each column, on a grid that may change."""

    def __init__(
        self,
        loss: SharedQuadratic,
        rounding: Rounding,
        grid: Grid,
        monitor: Monitor,
        reading: float,
    ) -> None:
        self.loss, self.rounding, self.grid, self.monitor = loss, rounding, grid, monitor
        self.clock = Clock(monitor.seconds_left - _RESERVE * reading)
        self.index = self.feedback(grid, Clock())  # no limit may leave a column without an answer
        self.values = self._values(grid, slice(None), self.index)

    def _values(self, grid: Grid, columns: slice, index: Array) -> Array:
        part = grid[:, columns]
        return self.loss.losses(part.value(index), columns) + part.costs(index)

    def feedback(self, grid: Grid, clock: Clock) -> Array:
        parts = [index for _, index in self.rounding.blocks(grid, FEEDBACK, clock)]
        clock.check()
        return np.hstack(parts)

    def offer(self, grid: Grid, index: Array, together: bool = False) -> None:
        """Keep the columns that are better, with their grid; if `together`, all or none."""
        values = self._values(grid, slice(None), index)
        better = values.sum() < self.values.sum() if together else values < self.values
        if grid is not self.grid:
            grid = grid.where(better, self.grid)
        index, values = np.where(better, index, self.index), np.where(better, values, self.values)
        self.grid, self.index, self.values = grid, index, values

    def leave_room(self, share: float) -> None:
        """Take only a share of the time, and record nothing, as part of a larger search."""
        self.clock.limit *= share
        self.monitor = self.monitor.inner(self.monitor.model)

    def tune(self) -> None:
        self.rounding.tune(
            self.grid, lambda *each: self._values(self.grid, *each).sum(), self.clock
        )

    def improve(self, how: Round) -> None:
        bar = ProgressBar(self.values.size, self.monitor.options.verbose)
        try:
            for columns, index in self.rounding.blocks(self.grid, how, self.clock):
                values = self._values(self.grid, columns, index)
                better = np.flatnonzero(values < self.values[columns])
                self.index[:, columns.start + better] = index[:, better]
                self.values[columns.start + better] = values[better]
                bar.update(columns.stop)
        finally:
            bar.close()

    def rounds(self, is_deep: bool) -> Iterator[Round]:
        """Under a time limit the quickest comes first. Without one, a beam must prove its worth."""
        if self.clock.limit < np.inf:
            yield from (BEAM, ANNEALED, *DEEPER[: None if is_deep else 0])
            return
        yield ANNEALED
        columns, index = self.rounding.pilot(self.grid, BEAM, self.clock)
        gain = (self.values[columns] - self._values(self.grid, columns, index)).clip(0).mean()
        is_small = self.index.size <= _SMALL
        if is_small or gain * self.values.size > _WORTH * abs(self.loss.height + self.values.sum()):
            yield BEAM

    def end_round(self, point: Callable[[], Array]) -> None:
        """Record an iteration, without the passes over the model that `Monitor.record` makes."""
        if self.monitor.is_recording:
            total = self.loss.height + self.values.sum()
            loss = total - np.sum(self.grid.costs(self.index))
            v = point() if self.monitor.options.callback else self.loss.v  # only that reads it
            self.monitor.append(Record(0, total, np.nan, np.nan, 1.0, loss, 0.0), v)

    @contextmanager
    def at_any_time(self, point: Callable[[], Array]) -> Iterator[None]:
        """The time limit ends the work quietly. At any other stop, the monitor gets the point."""
        try:
            yield
        except (Stop, KeyboardInterrupt) as stop:
            if str(stop) != OUT_OF_TIME:
                self.monitor.keep(Point(point()))
                raise


def is_plain(model: Model) -> bool:
    """Whether it has a smooth loss of a matrix, and no constraints but bounds."""
    return model.smooth.design.index is not None and model.is_numeric and not len(model.coupling)


def has_shared_levels(term: DirectTerm | LearnedTerm) -> bool:
    return term.par.levels.ndim == 1 and term.par.levels.size > 1


def rows_of(term: DirectTerm, loss: SharedQuadratic) -> Array:
    """The term's row for each entry of the matrix."""
    rows = np.empty(term.width, dtype=int)
    rows[term.column] = np.arange(term.column.size)
    return rows[loss.entries]
