"""The search of all columns at once: an answer for each at first, and then better ones."""

from abc import ABC, abstractmethod

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm, LearnedTerm
from cvxpar._run.clock import Clock
from cvxpar._run.progress import ProgressBar
from cvxpar._run.run import Run, State
from cvxpar._search.heuristics.columns.grid import Grid
from cvxpar._search.heuristics.columns.quadratic import SharedQuadratic
from cvxpar._search.heuristics.columns.rounding import FEEDBACK, Round, Rounding


class ColumnSearch(State, ABC):
    """Hold and improve the levels of each column, on a grid that may change.

    The store gets them after each round. The first answer ignores the clock, since no limit may
    leave a column without one.
    """

    def __init__(self, run: Run, loss: SharedQuadratic, rounding: Rounding, grid: Grid) -> None:
        super().__init__(run)
        self.loss = loss
        self.rounding = rounding
        self.grid = grid
        self.index = self.feedback(grid, Clock())
        self.values = self._values(grid, slice(None), self.index)

    @abstractmethod
    def point(self) -> Array:
        """Return the whole vector for the present levels."""

    @abstractmethod
    def take_round(self, how: Round) -> None:
        """Make one iteration, which proposes new levels for every column."""

    @property
    def value(self) -> float:
        return float(self.loss.height + self.values.sum())

    def _values(self, grid: Grid, columns: slice, index: Array) -> Array:
        part = grid[:, columns]
        return self.loss.losses(part.value(index), columns) + part.costs(index)

    def feedback(self, grid: Grid, clock: Clock) -> Array:
        parts = [index for _, index in self.rounding.blocks(grid, FEEDBACK, clock)]
        clock.check()
        return np.hstack(parts)

    def exchange(self, grid: Grid, index: Array, together: bool = False) -> None:
        """Take the columns that are better, with their grid; if `together`, all or none."""
        values = self._values(grid, slice(None), index)
        better = values.sum() < self.values.sum() if together else values < self.values
        if grid is not self.grid:
            self.grid = grid.where(better, self.grid)
        self.index = np.where(better, index, self.index)
        self.values = np.where(better, values, self.values)

    def tune(self) -> str:
        def total(columns: slice, index: Array) -> float:
            return self._values(self.grid, columns, index).sum()

        self.rounding.tune(self.grid, total, self.run.clock)
        return f"chose {self.rounding.damping:g}"

    def improve(self, how: Round) -> None:
        bar = ProgressBar(self.values.size, "columns", self.run.options.verbose, may_appear=False)
        try:
            for columns, index in self.rounding.blocks(self.grid, how, self.run.clock):
                values = self._values(self.grid, columns, index)
                better = np.flatnonzero(values < self.values[columns])
                self.index[:, columns.start + better] = index[:, better]
                self.values[columns.start + better] = values[better]
                bar.update(columns.stop)
        finally:
            bar.close()
            self.publish()

    def pilot_gain(self, how: Round) -> float:
        """Estimate from a few columns what a beam would save of the whole objective."""
        columns, index = self.rounding.pilot(self.grid, how, self.run.clock)
        gain = (self.values[columns] - self._values(self.grid, columns, index)).clip(0).mean()
        return float(gain * self.values.size)

    def publish(self) -> None:
        """Give the store the point, without the passes over the model that an offer makes."""
        if self.value < self.store.value or self.store.best is None:
            self.store.keep(Point(self.point()), self.value)

    def end_round(self) -> None:
        """Publish the point and record an iteration, without passes over the model."""
        self.publish()
        if self.run.history is not None:
            assert self.store.best is not None
            loss = self.value - np.sum(self.grid.costs(self.index))
            self.run.history.add(self.store.best.v, self.value, 1.0, loss)


def is_plain(model: Model) -> bool:
    """Say whether the model has a smooth loss of a matrix, and no constraints but bounds."""
    return model.smooth.design.index is not None and model.is_numeric and not len(model.coupling)


def has_shared_levels(term: DirectTerm | LearnedTerm) -> bool:
    return term.par.levels.ndim == 1 and term.par.levels.size > 1


def rows_of(term: DirectTerm, loss: SharedQuadratic) -> Array:
    """Return the term's row for each entry of the matrix."""
    rows = np.empty(term.width, dtype=int)
    rows[term.column] = np.arange(term.column.size)
    return rows[loss.entries]
