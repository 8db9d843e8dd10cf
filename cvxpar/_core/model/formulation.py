"""A problem as "loss + weighted PAR terms, under constraints": its data, structure and values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.cancellation import MAX_DOMINANT, masked
from cvxpar._core.base.lookup import closest, is_among
from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.model.big_m import tightest_constants
from cvxpar._core.model.blocks import Cone, Sum, total
from cvxpar._core.model.composite import Composite, composite
from cvxpar._core.model.compositions import Composition
from cvxpar._core.model.point import Evaluation, NoOptimum, Point
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.separable import Separable, separate
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.model.terms import DirectTerm, LearnedTerm, Term, Tie
from cvxpar._core.symbolic.tree import Leaf, Node


@dataclass(frozen=True, eq=False)
class Formulation:
    """Minimise smooth + symbolic + terms, subject to the rows, cones, bounds and integers.

    `domain` holds the constraints that the symbolic atoms imply. Solvers meet them unasked, so
    they serve only to judge a point. The term of each of the `ties` is also one of the `terms`.
    Only the search for steps takes a model with `learned` terms; it gives the others ordinary ones.
    """

    smooth: SmoothLoss
    terms: tuple[Term, ...]
    rows: LinearRows
    lower: Array
    upper: Array
    integer: Array
    symbolic: tuple[SymbolicTerm, ...] = ()
    cones: tuple[Cone, ...] = ()
    domain: tuple[Node, ...] = ()
    ties: tuple[Tie, ...] = ()
    learned: tuple[LearnedTerm, ...] = ()
    compositions: tuple[Composition, ...] = ()

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def is_convex(self) -> bool:
        """Say whether every PAR that has weight, gaps or a place in a constraint is convex."""
        return all(term.is_convex for term in self.terms) and not self.ties

    @cached_property
    def is_discontinuous(self) -> bool:
        """Say whether the model has jumps, gaps or nonconvex constraints.

        If so, stationarity says little.
        """
        return bool(self.ties) or any(term.pieces.is_discontinuous for term in self.terms)

    @cached_property
    def has_integers(self) -> bool:
        return bool(np.any(self.integer & (self.lower < self.upper)))

    @cached_property
    def is_numeric(self) -> bool:
        """Say whether the loss is recognised and the constraints are linear."""
        return not (self.symbolic or self.cones or self.has_integers or self.ties or self.learned)

    @property
    def coupling(self) -> LinearRows:
        return self.rows.coupling

    @cached_property
    def is_discrete(self) -> Array:
        """Mark the entries of v that are integers, or have levels of their own."""
        is_discrete = self.integer.copy()
        for term in self.terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                is_discrete[term.column] = True
        return is_discrete

    @cached_property
    def gate_rows(self) -> Array:
        """Mark the inequalities by which a few discrete entries limit continuous ones."""
        rows = self.rows
        if self.is_discrete.all() or rows.equal.all():
            return np.zeros(len(rows), dtype=bool)
        row = np.repeat(np.arange(len(rows)), rows.counts)
        discrete = np.bincount(row, self.is_discrete[rows.matrix.indices], len(rows))
        return ~rows.equal & (discrete > 0) & (discrete < rows.counts) & (discrete <= MAX_DOMINANT)

    @cached_property
    def ungated_rows(self) -> LinearRows:
        """Return the rows without their gates, for estimating the continuous entries' sizes.

        A big-M tells nothing of those sizes. So a gate row keeps only its continuous entries, and
        what it asks of them at the centre. If it asks nothing there, it keeps its tightest limit.
        """
        rows = self.rows
        is_gate = self.gate_rows
        is_gating = np.repeat(is_gate, rows.counts) & self.is_discrete[rows.matrix.indices]
        asked = rows.value(self.centre)
        asked = np.where(asked > 0, asked, tightest_constants(rows, is_gating, *self.box))
        offset = np.where(is_gate, asked, rows.offset)
        return LinearRows(masked(rows.matrix, ~is_gating), offset, rows.equal)

    def all_multipliers(self, coupling: Array) -> Array:
        """Return a multiplier for every linear row, from those of the coupling rows."""
        multipliers = np.zeros(len(self.rows))
        multipliers[self.rows.counts > 1] = coupling
        return multipliers

    def coupling_multipliers(self, point: Point | None) -> Array:
        """Return the point's multipliers of the coupling rows, or zeros if it has none."""
        if point is None or point.multipliers is None:
            return np.zeros(len(self.coupling))
        return point.multipliers[: len(self.rows)][self.rows.counts > 1]

    @cached_property
    def separable(self) -> Separable | None:
        """Return all that acts on single entries of v, or None unless every PAR term does."""
        return separate(self.terms, self.smooth, *self.box)

    @cached_property
    def composite(self) -> Composite | None:
        """Return the model as functions of rows, if every loss term and cone is recognised."""
        if not all(term.form for term in self.symbolic):
            return None
        parts = (self.smooth, self.terms, self._forms, self.cones)
        return composite(*parts, self.box, self.separable)

    @cached_property
    def _forms(self) -> Sum | None:
        """Return the total of the symbolic terms that are recognised."""
        forms = [term.form for term in self.symbolic if term.form]
        return total(forms) if forms else None

    @cached_property
    def has_closed_dual(self) -> bool:
        """Say whether the model is smooth(A v) + separable(v) under equalities alone."""
        return self.is_numeric and bool(self.coupling.equal.all()) and self.separable is not None

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Return the tightest bounds on each entry from attributes, single-entry rows and walls."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        limits = [self.rows.bounds()[1:]] if len(self.rows) else []
        for term in self.terms:
            if isinstance(term, DirectTerm) and np.isfinite(term.pieces.walls).any():
                limits.append((term.column, *term.interval(*term.pieces.walls)))
        for column, low, high in limits:
            np.maximum.at(lower, column, low)
            np.minimum.at(upper, column, high)
        crossed = np.flatnonzero(lower > upper)
        touching = crossed[np.isclose(lower[crossed], upper[crossed], rtol=SAME_NUMBER, atol=0)]
        lower[touching] = upper[touching]
        return lower, upper

    def check_box(self) -> None:
        """Raise `NoOptimum` if the bounds cannot be met, or one linear row cannot within them."""
        lower, upper = self.box
        if np.any(lower > upper) or self.rows.any_unreachable(lower, upper):
            raise NoOptimum("infeasible")

    def clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.box[0]), self.box[1])

    @cached_property
    def centre(self) -> Array:
        """Return the default start, which has each entry on its level nearest zero."""
        v = np.zeros(self.size)
        for term in self.terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                v[term.column] = term.inverse(term.par.round(0.0))
        for learned in self.learned:
            v[learned.step] = 1
        return self.clip(v)

    def with_steps(self, v: Array) -> Self:
        """Return the model with its learned terms made ordinary, at v's steps and offsets."""
        if not self.learned:
            return self
        return replace(self, terms=(*self.terms, *(t.at(v) for t in self.learned)), learned=())

    def loss(self, v: Array, t: Array | None = None) -> float:
        value = self.smooth.value(v, t) + (self._forms.value(v) if self._forms else 0.0)
        return value + sum(term.value(v) for term in self.symbolic if term.form is None)

    def penalty(self, v: Array) -> float:
        """Return the value of the PAR terms, with each argument moved inside its walls."""
        terms = self.with_steps(v).terms
        return float(sum(t.weight @ t.pieces.inside(t.argument(v)) for t in terms))

    def objective(self, v: Array, t: Array | None = None) -> float:
        return self.loss(v, t) + self.penalty(v)

    def leaves(self) -> Iterator[Leaf]:
        """Yield the affine maps through which the symbolic terms and the cones see v."""
        for node in (*(term.node for term in self.symbolic), *self.cones):
            yield from node.leaves()

    def evaluate(self, v: Array) -> Evaluation:
        cones = [node.arguments(v) for node in self.cones]
        return Evaluation(self.objective(v), self.rows.value(v), cones)

    def quantization_rate(self, v: Array) -> float:
        terms = [term for term in self.with_steps(v).terms if term.par.levels.size]
        on_levels = (np.count_nonzero(is_among(t.par.levels, t.snapped(v))) for t in terms)
        return sum(on_levels) / sum(term.weight.size for term in terms) if terms else np.nan

    def rounded(self, v: Array) -> Array:
        """Return v with each directly penalised entry on its nearest level."""
        v = v.copy()
        for term in self.with_steps(v).terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                level = closest(term.par.levels, term.forward(v[term.column]))
                v[term.column] = level if term.is_plain else term.inverse(level)
        return v
