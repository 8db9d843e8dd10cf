"""Learned steps under any loss: search the levels and fit the steps in turn, from many starts."""

import contextlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import closes, proof_of
from cvxpar._run.clock import OUT_OF_TIME, Stop
from cvxpar._run.monitor import Monitor
from cvxpar._run.parallel import Method
from cvxpar._search.shared.learned_steps import (
    is_involved,
    nearest_steps,
    on_given_levels,
    relaxed,
    with_fixed_steps,
    with_soft_equalities,
)
from cvxpar._search.shared.spans import LEAST_SHARE, Spans

# Factors on the steps that span the relaxation's optimum: for rounding, and for searches.
_SCANNED, _SEARCHED, _LIKELIEST = (0.3, 2.0), (0.4, 1.5), 0.9
_ROUNDINGS, _FITTED = 200, 8  # and the best of them, whose steps are fitted
_FIT_WORK = 2000  # the fitted roundings times the entries, under constraints
_MORE_STARTS = 100  # at random, while a time limit lasts
_FEWEST_STARTS, _MOST_STARTS, _START_WORK = 4, 24, 100  # the last over the root of the entries
_QUICK, _TURNS = 0.1, 4  # the effort of a search from a start, and the searches from the best
# Shares of the time that is left.
_RELAXATION, _SCAN, _STARTS, _TURN, _BEFORE_THE_FIT = 0.3, 0.3, 0.6, 0.4, 0.8


class Alternation:
    """`search` finds levels for a model whose steps are fixed. Its bounds hold for those alone."""

    def __init__(self, model: Model, monitor: Monitor, search: Method) -> None:
        self.model, self.monitor, self.search = model, monitor, search
        self.best: Array | None = None
        self.value, self.guess = np.inf, model.centre

    def _begin_with(self, v: Array, guess: Array) -> None:
        """A point on the levels, and a `guess` at the relaxation's optimum."""
        self._offer(v)
        self.guess = guess
        if self.best is None:
            with self.monitor.clock.share(_STARTS):
                v = nearest_steps(self.model, v, Spans(self.model, guess), self.monitor)
                self._search_from(v, _QUICK)

    def solve(self, start: Point | None, *known: Array) -> Point:
        try:
            if known:
                self._begin_with(*known)
            self._solve(start)
        except Stop as stop:
            if str(stop) != OUT_OF_TIME or self.best is None:
                raise
        if self.best is None:
            raise Stop("the search ended")
        return Point(self.best)

    def _solve(self, start: Point | None) -> None:
        model, clock = self.model, self.monitor.clock
        if start:
            self._offer(start.v)
        spans = Spans(model, root := self._root())
        # A step that has a cost of its own may be so large that only the first levels are used.
        reach = max(term.par.levels.shape[-1] for term in model.learned) * is_involved(model)
        self._scan(spans, max(_SCANNED[1], reach))
        entries = sum(term.column.size for term in model.learned)
        count = int(np.clip(_START_WORK / np.sqrt(entries), _FEWEST_STARTS, _MOST_STARTS))
        factors = np.geomspace(_SEARCHED[0], max(_SEARCHED[1], reach), count)
        known = (self.best, start.v if start else None, root)
        starts = [v for v in known if v is not None and self._has_steps(v, spans)]
        starts += map(spans.scaled, factors[np.argsort(np.abs(np.log(factors / _LIKELIEST)))])
        with clock.share(_STARTS):
            for k, v in enumerate(starts):
                with clock.share(1 / min(len(starts) - k, _FEWEST_STARTS + 2)):
                    self._search_from(nearest_steps(model, v, spans, self.monitor), _QUICK)
        for _ in range(_TURNS):
            before = self.value
            with clock.share(_TURN):
                self._search_from(spans.scaled(1.0) if self.best is None else self.best, 1.0)
            if not self.value < before - SOLVER_ACCURACY * abs(before):
                break
        rng = np.random.default_rng(self.monitor.options.seed)
        for _ in range(_MORE_STARTS if clock.limit < np.inf and not self._is_done else 0):
            v = spans.scaled(np.exp(rng.uniform(*np.log(factors[[0, -1]]))))
            with clock.share(1 / _FEWEST_STARTS):
                self._search_from(nearest_steps(model, v, spans, self.monitor), _QUICK)

    def _has_steps(self, v: Array, spans: Spans) -> bool:
        return bool(np.all((v > LEAST_SHARE * spans.steps)[spans.is_step]))

    def _root(self) -> Array:
        """The optimum with the learned entries off their levels, whose bound holds for any step."""
        inner = self.monitor.inner(relaxed(self.model), _QUICK)
        found = self._found(inner, None, _RELAXATION if self.best is not None else 2 * _RELAXATION)
        if inner.bound.value == np.inf:
            raise NoOptimum("infeasible")
        self.monitor.prove(inner.bound)
        return found.v if found else self.guess

    def _found(self, inner: Monitor, start: Point | None, share: float) -> Point | None:
        """The best point of the inner monitor's model, in a share of the time."""
        found = None
        with inner.clock.share(share):
            try:
                found = self.search(inner.model, start, inner)
            except NoOptimum as verdict:
                inner.prove(proof_of(verdict))
            except (Stop, cp.SolverError):
                pass  # at the end of the share, the clock tells of any limit
        return found or (inner.best if inner.best_value < np.inf else None)

    def _scan(self, spans: Spans, reach: float) -> None:
        """Round on many grids, and fit the steps to the best roundings."""
        model = self.model
        factors = np.geomspace(_SCANNED[0], reach, _ROUNDINGS)[:: 1 + model.size // 1000]
        points = [model.completed(model.rounded(spans.scaled(factor))) for factor in factors]
        distinct = {self._codes(v): v for v in points}.values()
        ranked = sorted(distinct, key=lambda v: np.nan_to_num(model.objective(v), nan=np.inf))
        # Under constraints the objective says little before the fit, so many are fitted.
        is_constrained = len(model.coupling) or model.cones
        with self.monitor.clock.share(_SCAN):
            for v in ranked[: max(_FITTED, _FIT_WORK // model.size if is_constrained else 0)]:
                self._offer_fitted(v)
                self.monitor.check_time()
        self._end_round()

    def _codes(self, v: Array) -> bytes:
        return b"".join(term.at(v).argument(v).tobytes() for term in self.model.learned)

    def _search_from(self, v: Array, effort: float) -> None:
        if self._is_done:
            return
        fixed, start = with_fixed_steps(self.model, v), Point(v) if v is self.best else None
        found = self._found(self.monitor.inner(fixed, effort), start, _BEFORE_THE_FIT)
        if not found and (soft := with_soft_equalities(fixed)):
            found = self._found(self.monitor.inner(soft, effort), None, _BEFORE_THE_FIT)
        if found:
            self._offer_fitted(found.v)
        self._end_round()

    def _offer_fitted(self, v: Array) -> None:
        self._offer(v)
        with contextlib.suppress(NoOptimum, cp.SolverError):
            self._offer(on_given_levels(self.model, v, self.monitor))

    def _offer(self, v: Array) -> None:
        model = self.model
        if all(np.all(v[term.step] > 0) for term in model.learned):
            v = model.completed(replace(model, terms=()).with_steps(v).rounded(v))
            if (value := score(model, v)) < self.value and model.quantization_rate(v) == 1:
                self.best, self.value = v, value
                self.monitor.keep(Point(v))

    @property
    def _is_done(self) -> bool:
        v, monitor = self.best, self.monitor
        if v is None:
            return False
        return closes(self.model.with_steps(v), v, self.value, monitor.bound, monitor.options.tol)

    def _end_round(self) -> None:
        if self.best is not None:
            self.monitor.record(Point(self.best))
        self.monitor.check_time()
