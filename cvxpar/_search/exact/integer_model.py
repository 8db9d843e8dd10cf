"""The opening of a search over segments, and its steps that go through an integer model."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.par import restricted_to_levels
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.segment_table import SegmentTable
from cvxpar._proof.claims import Relation, verdicts_to
from cvxpar._proof.derived import Derived
from cvxpar._run.options import Options
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._search.exact.branch_and_bound import Unsupported
from cvxpar._search.exact.lowering import Lowering
from cvxpar._search.exact.segment_bounds import bounded_table, trust_region
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.segment_search import SegmentSearch

_WIDE = 2500  # margins, which a mixed-integer solver's tolerances do not cross


def open_segments(run: Run) -> SegmentSearch:
    """Cut each entry's line into segments, and offer the start."""
    with verdicts_to(run.store):
        search = SegmentSearch(run)
    model = run.model
    search.offer(search.widened(model.clip(run.start.v) if run.start else model.centre))
    return search


def open_on_levels(run: Run) -> SegmentSearch:
    """Open a search over segments for `quantize`, with each PAR that has levels kept to them."""
    model = run.model
    tied = {tie.term for tie in model.ties}
    kept = [term for term in model.terms if term in tied or not term.par.levels.size]
    terms = [replace(t, par=restricted_to_levels(t.par)) for t in model.terms if t.par.levels.size]
    on_levels = Derived(model.variant(terms=(*terms, *kept)), Relation.EQUIVALENT)
    return open_segments(run.derive(on_levels, run.start))


class IntegerModel:
    """An IntegerModel searches the segments by writing the choice among them with binaries.

    Its `table` is cut down to hold every point that is as good as the incumbent was at the time.
    """

    def __init__(self, search: SegmentSearch) -> None:
        self.search = search
        self.table: SegmentTable | None = None
        self._value = np.inf

    @property
    def lacks_big_m(self) -> bool:
        """Say whether some entry has a choice of segments, of which one is unbounded."""
        assert self.table is not None
        table = self.table
        return bool(np.any(np.isinf(table.end - table.start) & (table.counts > 1)[table.owner]))

    @property
    def is_stale(self) -> bool:
        """Say whether a better point has been found since the segments were cut down."""
        return self.search.store.value < self._value

    def find_bounds(self, solves: int) -> str:
        """Bound the entries, with at most `solves` convex solves."""
        store = self.search.store
        self._value = store.value
        with verdicts_to(store):
            self.table = bounded_table(self.search, solves)
        return "left some entries without a bound" if self.lacks_big_m else "bounded every choice"

    def search_guessed_box(self) -> None:
        """Search within a guess at the missing bounds, which proves nothing."""
        assert self.table is not None
        guess = trust_region(self.search, self.table)
        self._search(guess, Relation.RESTRICTION, replace(self.search.run.options, method="search"))

    def search_whole(self) -> None:
        assert self.table is not None
        relation = Relation.EQUIVALENT if self.table.is_closed else Relation.RELAXATION
        self._search(self.table, relation, self.search.run.options)

    def search_inside(self) -> None:
        """Search well inside the excluded ends, in case the best point of the closure needs one."""
        assert self.table is not None
        search = self.search
        margin = _WIDE * search.margins(search.root)
        with contextlib.suppress(NoOptimum):
            table = self.table.between(*self.table.inside(margin))
            self._search(table, Relation.RESTRICTION, replace(search.run.options, method="search"))

    def _search(self, table: SegmentTable, relation: Relation, options: Options) -> None:
        search = self.search
        lowering = Lowering(search, table)
        restore = partial(_restore, lowering)
        derived = Derived(lowering.model, relation, has_own_rows=True, restore=restore)
        incumbent = search.incumbent
        start = None if incumbent is None else Point(lowering.point(incumbent))
        run = replace(search.run.derive(derived, start), options=options)
        with verdicts_to(run.store):
            lowered = Search(run, lowering.gates)
        try:
            ask(Goal.INTEGER_MODEL, lowered)
        except Unsupported as reason:
            run.give_up(str(reason))
        else:
            run.end_round()
        finally:
            lowered.release()


def _restore(lowering: Lowering, v: Array) -> None:
    """Offer a point of the integer model, and re-fit it if it misses its segments."""
    search = lowering.search
    inside = lowering.inside(v)
    if search.offer(inside) == np.inf or not np.array_equal(inside, v[: inside.size]):
        search.settle(inside)
