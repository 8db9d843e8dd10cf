"""The points that the methods for nonconvex models start from."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import Point
from cvxpar._run.run import Run, State
from cvxpar._solvers.first_order.polish import polish
from cvxpar._solvers.witnesses.verdicts import relaxation


class Starts(State):
    """Hold the user's start, the relaxation's optimum, and any points on the levels."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.relaxed: Point | None = None
        self.rounded: list[Array] = []
        self.rng = np.random.default_rng(run.options.seed)

    @property
    def known(self) -> list[Array]:
        run = self.run
        first = self.relaxed.v if self.relaxed else run.model.centre
        return [first, *([run.start.v] if run.start else []), *self.rounded]


def first_polish(starts: Starts) -> None:
    """Get an answer on levels before anything slower, in case the time runs out."""
    run = starts.run
    polish(run.model, run.start or Point(run.model.centre), run, rounds=1)


def relax(starts: Starts) -> None:
    """Solve the relaxation for a bound and a start, and offer its optimum."""
    model = starts.run.model
    starts.relaxed = relaxation(starts.run, is_guide=True)
    starts.store.offer(Point(starts.known[0]))
    if model.separable and model.has_closed_dual and not model.augmented.rows:
        # Nothing couples the entries, so each has its minimiser in closed form.
        starts.store.offer(Point(model.clip(model.separable.conjugate(np.zeros(model.size))[0])))


def polish_each(starts: Starts) -> None:
    _polish(starts.run, starts.known)


def polish_rounded(starts: Starts) -> None:
    _polish(starts.run, starts.rounded)


def _polish(run: Run, points: list[Array]) -> None:
    for v in points:
        run.store.offer(polish(run.model, Point(run.model.clip(v)), run))
