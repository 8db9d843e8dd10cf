"""The relaxation in which each entry, with all its PARs and its ridge, has one convex envelope.

With a ridge that envelope is curved. Samples of it stand in, and grow denser about the optimum, as
in column generation. The bound comes from their dual point and the true function.
"""

import contextlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import closest, unflattened
from cvxpar._core.function.hulls import hull_of_each
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, NoOptimum
from cvxpar._core.model.segment_table import segment_table
from cvxpar._core.model.terms import DirectTerm
from cvxpar._proof.bound import Bound, gap_scale
from cvxpar._proof.checks.by_entry import Segmented
from cvxpar._proof.checks.fenchel import dual_entries, fenchel_bound
from cvxpar._proof.claims import Relation, labelled
from cvxpar._proof.derived import Derived
from cvxpar._run.store import Store
from cvxpar._run.subproblems import solve_with_bound
from cvxpar._search.shared.segment_search import SegmentSearch
from cvxpar._solvers.witnesses.verdicts import relaxation

_LADDER = np.array([-3, -1, -0.3, 0, 0.3, 1, 3])  # samples about a dual point
_SHRINK = 5
_ROUNDS = 6
_SETTLED = 0.05  # of the gap: a relaxation that is known to this share is not refined
_MAX_KNOTS = 2_000_000


def relax(search: SegmentSearch) -> None:
    """Prove a bound, and offer the rounding of the relaxation's optimum and of the start."""
    with contextlib.suppress(cp.SolverError):
        _relax(search)
    if search.run.start and not search.store.is_proved:
        search.settle(search.widened(search.run.start.v))
    search.run.end_round()


def _relax(search: SegmentSearch) -> None:
    model = search.model
    run = search.run.derive(Derived(model, Relation.EQUIVALENT, has_own_rows=True))
    knots = sum(term.weight.size * term.pieces.knots.shape[-1] for term in search.terms)
    envelope = _Envelope(search, run.store) if model.composite and knots <= _MAX_KNOTS else None
    if envelope and envelope.is_everything:
        search.offer(envelope.respond(Duals(np.zeros(0), np.zeros(0))))
    if search.store.is_proved:
        return
    root = relaxation(run, is_guide=True)
    if root is None:
        return
    search.root = root.v
    search.offer(root.v)
    if envelope and envelope.is_tighter and not search.store.is_proved:
        envelope.refine(root.v, root.dual or _duals_of(run.store.bound))
    else:
        search.settle(root.v)


class _Envelope:
    """An _Envelope builds and refines the relaxation with one convex envelope for each entry.

    `rest` is the model without what the table's entries have to themselves. The bounds go to
    `store`, which is that of the model with direct terms.
    """

    def __init__(self, search: SegmentSearch, store: Store) -> None:
        self.store = store
        self.search = search
        model = search.model
        table = segment_table(model, search.terms)
        self.table = table
        self.ridge = model.smooth.ridge[table.entries]
        self.centre = model.smooth.centre[table.entries]
        ridge = model.smooth.ridge.copy()
        lower, upper = model.with_loose_ties().box
        ridge[table.entries] = 0
        smooth = replace(model.smooth, ridge=ridge)
        integer = model.integer & False
        self.rest = model.variant(
            smooth=smooth, terms=(), ties=(), lower=lower, upper=upper, integer=integer
        )
        assert self.rest.composite is not None
        h = self.rest.composite.separable
        self.h = Segmented((), model.smooth.ridge, h.centre, h.linear, lower, upper, table)
        self.is_everything = model.is_numeric and not (smooth.rows or len(model.coupling))
        is_shared = sum(term.weight.size for term in search.terms) > table.entries.size
        self.is_tighter = not model.ties and (is_shared or self.ridge.any() or self._is_cut())

    def _is_cut(self) -> bool:
        """Say whether a bound cuts some PAR short."""
        separable = self.search.model.separable
        return separable is None or separable.has_bounds

    def respond(self, duals: Duals) -> Array:
        """Prove the bound at a dual point, and return the v that is best against it."""
        bound = fenchel_bound(self.rest, duals, self.h)
        self.store.prove(labelled(bound, "envelope of each entry"))
        return bound.duals.v if bound.duals else self.search.root

    def refine(self, v: Array, duals: Duals | None) -> None:
        """Sample the envelope ever more finely, proving a bound and offering a point each round.

        It starts from the optimum and the dual point of the relaxation that takes each PAR alone.
        """
        search = self.search
        table = self.table
        radius = self._first_radius(v)
        if duals is not None:  # the root's first blocks are terms that shared their entries
            assert self.rest.composite is not None
            count = len(duals.blocks) - len(self.rest.composite.blocks)
            duals = replace(duals, blocks=duals.blocks[count:])
        points = [table.start, table.end, table.projected(v[table.entries])]
        points = [np.where(np.isfinite(x), x, points[-1]) for x in points]
        samples = [
            (unflattened(x, table.counts), unflattened(table.cost(x), table.counts)) for x in points
        ]
        for _ in range(_ROUNDS if self.ridge.any() else 1):
            if self.ridge.any():
                samples += self._about(duals, v, radius)
            hull = self._hull(samples)
            surrogate = self._model(hull)
            try:
                point, bound = solve_with_bound(search.run.inner(surrogate))
            except (NoOptimum, cp.SolverError):
                break
            v = point.v
            search.root = v
            duals = point.dual or _duals_of(bound)
            if duals is not None:
                self.respond(duals)
            rounded = v.copy()
            rounded[table.entries] = closest(hull.knots, v[table.entries])
            search.settle(rounded)
            search.run.end_round()
            doubt = surrogate.objective(v) - search.store.bound.value
            open_gap = search.store.value - search.store.bound.value
            gap = min(open_gap, gap_scale(surrogate, bound.value))
            if search.store.is_proved or doubt <= _SETTLED * gap:
                return
            radius /= _SHRINK
        search.settle(v)

    def _first_radius(self, v: Array) -> Array:
        """Guess how far each entry is from its optimum: the usual distance to another segment."""
        table = self.table
        distance = np.abs(table.projected(v[table.entries]) - v[table.entries][table.owner])
        nearest = table.least(np.where(distance > 0, distance, np.inf))
        step = self.search.model.units.step[table.entries]
        usual = np.median(np.minimum(nearest / step, 1))
        return step * usual

    def _about(self, duals: Duals | None, v: Array, radius: Array) -> list[tuple[Array, Array]]:
        """Return the entries' best responses to slopes near the dual point's, with their costs."""
        at = self.table.entries
        left, right = self.h.end_slopes
        y = self.ridge * (v[at] - self.centre)
        if duals is not None:
            y = (dual_entries(self.rest, duals)[0].clip(left, right) - self.h.linear)[at]
        slopes = y + _LADDER[:, None] * self.ridge * radius
        responses = (self.table.responses(each, self.ridge, self.centre) for each in slopes)
        return [(x[:, None], cost[:, None]) for x, cost in responses]

    def _hull(self, samples: list[tuple[Array, Array]]) -> Pieces:
        x, cost = map(np.hstack, zip(*samples))
        cost = cost + self.ridge[:, None] * (x - self.centre[:, None]) ** 2 / 2
        order = np.lexsort([cost, x])
        at = self.table.entries
        x, cost = (np.take_along_axis(each, order, axis=1) for each in (x, cost))
        left, right = ((end - self.h.linear)[at] for end in self.h.end_slopes)
        return Pieces(*hull_of_each(x, cost, left, right))

    def _model(self, hull: Pieces) -> Model:
        one = np.ones(self.table.entries.size)
        par = from_pieces(hull, np.zeros(0))
        term = DirectTerm(par, one, self.table.entries, one, 0 * one, one, self.rest.size)
        return self.rest.variant(terms=(term,))


def _duals_of(bound: Bound) -> Duals | None:
    return bound.duals.dual if bound.duals else None
