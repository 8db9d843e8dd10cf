"""Learned steps under any loss: search the levels and fit the steps in turn, from many starts."""

import contextlib
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run, State
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._search.heuristics.learned.layer import Layer, layer_of
from cvxpar._search.shared.learned_steps import (
    LEAST_SHARE,
    Spans,
    is_involved,
    nearest_steps,
    on_given_levels,
    with_fixed_steps,
    with_soft_equalities,
)

# Factors on the steps that span the relaxation's optimum.
_SCANNED = (0.3, 2.0)  # their range for rounding
_SEARCHED = (0.4, 1.5)  # their range for searches
_LIKELIEST = 0.9  # the searches start nearest to this one
_ROUNDINGS = 200
_FITTED = 8  # the best roundings, whose steps are fitted
_FIT_WORK = 2000  # the fitted roundings times the entries, under constraints
_MORE_STARTS = 100  # at random, while a time limit lasts
_FEWEST_STARTS = 4
_MOST_STARTS = 24
_START_WORK = 100  # the number of starts times the square root of the number of entries
QUICK = 0.1  # the effort of a search from a start
_TURNS = 4  # searches from the incumbent
_TURN = 0.4  # of the time that is left, for each of them
_BEFORE_THE_FIT = 0.8  # of a start's time, for its search


class Alternation(State):
    """Hold the state of a search that chooses the levels and fits the steps in turn.

    The run's start counts only if its steps are above 0.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.model = model = run.model
        steps = np.concatenate([term.step for term in model.learned])
        self.start: Point | None = None
        if run.start and np.all(run.start.v[steps] > 0):
            self.start = Point(model.clip(run.start.v))
        self.root = model.centre  # the relaxation's optimum, or a guess at it
        self.layer: Layer | None = None
        self.reading = run.clock.elapsed  # seconds

    def round_layer(self) -> None:
        self.layer = layer_of(self.run, self.start)
        self.root = self.layer.spans.v

    def take_layer(self) -> None:
        """Offer the answer of a layer that is only part of the model."""
        assert self.layer is not None
        self.offer(self.layer.point())

    def search_from_layer(self) -> None:
        """Look for a feasible point at about the layer's steps."""
        assert self.layer is not None
        self._search_near(self.layer.point(), Spans(self.model, self.root))

    def offer_start(self) -> None:
        assert self.start is not None
        self.offer(self.start.v)

    @cached_property
    def _spans(self) -> Spans:
        return Spans(self.model, self.root)

    @cached_property
    def _largest_factor(self) -> float:
        """Return the largest factor on the steps worth trying if they have a cost, or else 0.

        A step that has a cost of its own may be so large that only the first levels are used.
        """
        model = self.model
        return max(term.par.levels.shape[-1] for term in model.learned) * is_involved(model)

    @cached_property
    def _factors(self) -> Array:
        entries = sum(term.column.size for term in self.model.learned)
        count = int(np.clip(_START_WORK / np.sqrt(entries), _FEWEST_STARTS, _MOST_STARTS))
        return np.geomspace(_SEARCHED[0], max(_SEARCHED[1], self._largest_factor), count)

    def scan(self) -> None:
        """Round on many grids, and fit the steps to the best roundings."""
        model = self.model
        largest = max(_SCANNED[1], self._largest_factor)
        factors = np.geomspace(_SCANNED[0], largest, _ROUNDINGS)[:: 1 + model.size // 1000]
        points = [model.completed(model.rounded(self._spans.scaled(each))) for each in factors]
        distinct = {self._codes(v): v for v in points}.values()
        ranked = sorted(distinct, key=lambda v: np.nan_to_num(model.objective(v), nan=np.inf))
        # Under constraints the objective says little before the fit, so many are fitted.
        count = _FITTED
        if len(model.coupling) or model.cones:
            count = max(_FITTED, _FIT_WORK // model.size)
        for v in ranked[:count]:
            self._offer_fitted(v)
            self.run.check_time()

    def search_from_starts(self) -> None:
        """Search quickly from the known points, and then from steps of several sizes."""
        spans = self._spans
        known = (self.store.incumbent, self.start.v if self.start else None, self.root)
        starts = [v for v in known if v is not None and self._has_steps(v)]
        order = np.argsort(np.abs(np.log(self._factors / _LIKELIEST)))
        starts += map(spans.scaled, self._factors[order])
        for k, v in enumerate(starts):
            with self.run.clock.share(1 / min(len(starts) - k, _FEWEST_STARTS + 2)):
                self._search_near(v, spans)

    def take_turns(self) -> None:
        """Search with the whole effort from the incumbent, while that helps."""
        store = self.store
        for _ in range(_TURNS):
            before = store.value
            v = self._spans.scaled(1.0) if store.incumbent is None else store.incumbent
            with self.run.clock.share(_TURN):
                self._search_from(v, 1.0)
            if not store.value < before - SOLVER_ACCURACY * abs(before):
                break

    def search_at_random(self) -> None:
        rng = np.random.default_rng(self.run.options.seed)
        for _ in range(_MORE_STARTS):
            v = self._spans.scaled(np.exp(rng.uniform(*np.log(self._factors[[0, -1]]))))
            with self.run.clock.share(1 / _FEWEST_STARTS):
                self._search_near(v, self._spans)

    def _has_steps(self, v: Array) -> bool:
        return bool(np.all((v > LEAST_SHARE * self._spans.steps)[self._spans.is_step]))

    def _codes(self, v: Array) -> bytes:
        return b"".join(term.at(v).argument(v).tobytes() for term in self.model.learned)

    def _search_near(self, v: Array, spans: Spans) -> None:
        if not self.store.is_proved:
            self._search_from(nearest_steps(self.model, v, spans, self.run), QUICK)

    def _search_from(self, v: Array, effort: float) -> None:
        if self.store.is_proved:
            return
        fixed = with_fixed_steps(self.model, v)
        found = self._best_of(fixed, Point(v) if v is self.store.incumbent else None, effort)
        if found is None and (soft := with_soft_equalities(self.model, fixed)):
            found = self._best_of(soft, None, effort)
        if found is not None:
            self._offer_fitted(found)
        self.run.end_round()

    def _best_of(self, fixed: Model, start: Point | None, effort: float) -> Array | None:
        """Search a model whose steps are fixed. Its bounds hold for those steps alone."""
        inner = self.run.inner(fixed, start, effort)
        # At the end of the share, the clock tells of any limit.
        with inner.clock.share(_BEFORE_THE_FIT), contextlib.suppress(Stop, cp.SolverError):
            ask(Goal.FIXED_STEPS, inner)
        return inner.store.answer.v if inner.store.answer else inner.store.incumbent

    def _offer_fitted(self, v: Array) -> None:
        self.offer(v)
        with contextlib.suppress(NoOptimum, cp.SolverError):
            self.offer(on_given_levels(self.model, v, self.run))

    def offer(self, v: Array) -> None:
        """Put the learned entries exactly on their levels, and offer the point to the store."""
        model = self.model
        if all(np.all(v[term.step] > 0) for term in model.learned):
            self.store.improve(model.completed(replace(model, terms=()).with_steps(v).rounded(v)))
