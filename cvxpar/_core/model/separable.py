"""The part of the objective that acts on each entry of v alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.lookup import pick
from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import weighted_sum
from cvxpar._core.function.prox import convex_prox, entry_points, prox
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.terms import DirectTerm, Term


@dataclass(frozen=True, eq=False)
class Separable:
    """A Separable is a function h that acts on each entry of v alone.

    h(v) = terms + sum(ridge * (v - centre)^2) / 2 + linear @ v, for lower <= v <= upper.

    No entry of v is in two terms.
    """

    terms: tuple[DirectTerm, ...]
    ridge: Array
    centre: Array
    linear: Array
    lower: Array
    upper: Array

    @cached_property
    def _places(self) -> list[Index]:
        """Return each term's entries, as a slice where that is possible, which saves a copy."""
        return [
            slice(t.column[0], t.column[-1] + 1) if np.all(np.diff(t.column) == 1) else t.column
            for t in self.terms
        ]

    @cached_property
    def _has_quadratic(self) -> bool:
        return bool(self.ridge.any() or self.linear.any())

    @cached_property
    def has_bounds(self) -> bool:
        """Say whether any bound is tighter than the walls."""
        lower = np.full(self.lower.size, -np.inf)
        upper = np.full(self.lower.size, np.inf)
        for term in self.terms:
            lower[term.column], upper[term.column] = term.interval(*term.pieces.walls)
        return bool(np.any(self.lower > lower) or np.any(self.upper < upper))

    def take(self, entries: Array) -> Separable:
        """Return the function of the listed entries alone."""
        place = np.full(self.lower.size, -1)
        place[entries] = np.arange(entries.size)
        parts = [term.take(np.flatnonzero(place[term.column] >= 0)) for term in self.terms]
        terms = (replace(t, column=place[t.column], width=entries.size) for t in parts)
        arrays = (self.ridge, self.centre, self.linear, self.lower, self.upper)
        return Separable(tuple(t for t in terms if t.column.size), *(a[entries] for a in arrays))

    def values(self, v: Array) -> Array:
        """Return each entry's share of h(v)."""
        values = self.linear * v + self.ridge * (v - self.centre) ** 2 / 2
        for term, at in zip(self.terms, self._places):
            values[at] += term.weight * term.pieces.inside(_argument(term, v[at]))
        return values

    def prox(self, step: Array) -> Prox:
        return Prox(self, step)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        """Return the one-sided derivatives of h at v, from the left and from the right."""
        left = self.linear + self.ridge * (v - self.centre)
        right = left.copy()
        for term, at in zip(self.terms, self._places):
            f = term.pieces
            z = term.argument(v)
            sides = [pick(f.finite_slopes, k) for k in f.sides(z)]
            low, high = (term.weight * term.scale * slope for slope in sides)
            if f.is_discontinuous:
                ends = zip(f.side_slopes(z), (low, high))
                low, high = (np.where(np.isinf(end), end * term.scale, own) for end, own in ends)
            left[at] += np.where(term.scale > 0, low, high)
            right[at] += np.where(term.scale > 0, high, low)
        return np.where(v <= self.lower, -np.inf, left), np.where(v >= self.upper, np.inf, right)

    @cached_property
    def end_slopes(self) -> tuple[Array, Array]:
        """Return the derivatives of h far to the left and far to the right."""
        left = self.linear.copy()
        right = self.linear.copy()
        for term, at in zip(self.terms, self._places):
            low, high = (term.weight * term.scale * s for s in term.pieces.finite_slopes.T[[0, -1]])
            left[at] += np.where(term.scale > 0, low, high)
            right[at] += np.where(term.scale > 0, high, low)
        left[(self.ridge > 0) | np.isfinite(self.lower)] = -np.inf
        right[(self.ridge > 0) | np.isfinite(self.upper)] = np.inf
        return left, right

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Return an x that maximises y * x - h(x) for each entry, and h(x).

        y must lie within the end slopes.

        For a PAR that is not convex the maximum is overestimated: the envelope stands in for it,
        or with a ridge the bounds are dropped. Where there is no envelope, h(x) is -inf.
        """
        net = y - self.linear
        curved = self.ridge > 0
        step = np.divide(1, self.ridge, out=np.zeros(y.size), where=curved)
        unpenalised = np.where(curved, self.centre + step * net, _far_end(net, 0, 0))
        x = _within(unpenalised, 0.0, self.lower, self.upper)
        penalty = np.zeros(y.size)
        for term in self.terms:
            if not term.weight.all():
                term = term.take(np.flatnonzero(term.weight > 0))
            bent = curved[term.column]
            if not bent.all():
                part = term.take(np.flatnonzero(~bent)) if bent.any() else term
                x[part.column], penalty[part.column] = self._envelope_support(part, net)
            if bent.any():
                part = term.take(np.flatnonzero(bent))
                x[part.column], penalty[part.column] = self._prox_support(part, unpenalised, step)
        return x, penalty + self.linear * x + self.ridge * (x - self.centre) ** 2 / 2

    def _envelope_support(self, term: DirectTerm, net: Array) -> tuple[Array, Array]:
        at = term.column
        hull = term.pieces.hull
        if hull is None:
            return np.zeros(at.size), np.full(at.size, -np.inf)
        slope = net[at] / (term.weight * term.scale)
        knot = term.inverse(hull.support(slope)[0])
        beyond = _far_end(slope, *hull.end_slopes) * term.scale
        x = _within(knot + beyond, knot, self.lower[at], self.upper[at])
        return x, term.weight * hull.inside(term.argument_of(x))

    def _prox_support(self, term: DirectTerm, target: Array, step: Array) -> tuple[Array, Array]:
        at = term.column
        f = term.pieces
        x = term.inverse(prox(f, term.forward(target[at]), step[at] * term.weight * term.scale**2))
        x = np.clip(x, self.lower[at], self.upper[at]) if f.is_convex else x
        return x, term.weight * f.inside(term.argument_of(x))


def _argument(term: DirectTerm, x: Array) -> Array:
    """Return the term's argument for the values x of its entries.

    Taking out the rounding of the scaling costs time, so only a discontinuous PAR gets that.
    """
    return term.argument_of(x) if term.pieces.is_discontinuous else term.forward(x)


def _far_end(slope: Array, left: Array | float, right: Array | float) -> Array:
    """Return minus or plus infinity where `slope` is beyond an end slope, and 0 between them."""
    return np.where(slope < left, -np.inf, np.where(slope > right, np.inf, 0.0))


def _within(x: Array, start: Array | float, lower: Array, upper: Array) -> Array:
    """Clip x to its bounds, and use the clipped `start` wherever it is still infinite.

    The function is level along such an unbounded ray, but for rounding, so the ray's start serves.
    """
    x = np.clip(x, lower, upper)
    return np.where(np.isfinite(x), x, np.clip(start, lower, upper))


class Prox:
    """A Prox maps y to argmin h(v) + (v - y)^2 / (2 step), for a fixed step.

    The step may differ by entry. With bounds the result is exact only if h is convex.
    """

    def __init__(self, h: Separable, step: Array) -> None:
        self.h = h
        self.shrink = 1 / (1 + step * h.ridge)
        self.gain = step * self.shrink
        self.shift = self.gain * (h.ridge * h.centre - h.linear)
        steps = (self.gain[at] * t.weight * t.scale**2 for t, at in zip(h.terms, h._places))
        self.steps = [t[0] if np.all(t == t[0]) else t for t in steps]
        self.entering = [entry_points(term.pieces, t) for term, t in zip(h.terms, self.steps)]

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """Return the prox, and for convex h the mask of entries that move with y."""
        h = self.h
        v = y * self.shrink + self.shift if h._has_quadratic else y.copy()
        moving = np.ones(v.size, dtype=bool)
        for term, at, t, entering in zip(h.terms, h._places, self.steps, self.entering):
            z = term.forward(v[at])
            if term.pieces.is_convex:
                z, moving[at] = convex_prox(term.pieces, z, t, entering)
            else:
                z = prox(term.pieces, z, t)
            v[at] = z if term.is_plain else term.inverse(z)
        if h.has_bounds:
            moving &= (v > h.lower) & (v < h.upper)
            v = np.minimum(np.maximum(v, h.lower), h.upper)
        return v, moving


def separate(
    terms: tuple[Term, ...], smooth: SmoothLoss, lower: Array, upper: Array
) -> Separable | None:
    """Build the separable function of the terms, the ridge, the linear part and the bounds.

    Return None if a term mixes entries, or shares some with another and cannot be merged with it.
    """
    by_entries: dict[bytes, DirectTerm] = {}
    for term in terms:
        if not isinstance(term, DirectTerm):
            return None
        if not (term.weight.any() or term.pieces.is_discontinuous):
            continue  # only its walls act, and the bounds hold those
        key = term.column.tobytes()
        merged = _merged(by_entries[key], term) if key in by_entries else term
        if merged is None:
            return None
        by_entries[key] = merged
    direct = list(by_entries.values())
    if direct and np.bincount(np.concatenate([term.column for term in direct])).max() > 1:
        return None
    return Separable(tuple(direct), smooth.ridge, smooth.centre, smooth.linear, lower, upper)


def _merged(first: DirectTerm, second: DirectTerm) -> DirectTerm | None:
    """Merge two terms on the same argument with weights in proportion, or else return None."""
    if any(term.pieces.is_discontinuous or term.pieces.is_stacked for term in (first, second)):
        return None
    names = ("factor", "shift", "divisor")
    if not all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names):
        return None
    share = second.weight.max() / first.weight.max()
    if not np.allclose(second.weight, share * first.weight, rtol=SAME_NUMBER, atol=0):
        return None
    pieces = weighted_sum([(1.0, first.pieces), (share, second.pieces)])
    return replace(first, par=from_pieces(pieces, pieces.knots)) if pieces else None
