"""ADMM's split variable: the arguments of all the PAR terms."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import column_squares, selection
from cvxpar._core.function.prox import prox
from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._core.model.units import binned, typical

PROXIMAL_WEIGHT = 1e-6  # keeps the unpenalised entries from making a system singular


def is_factorable(model: Model) -> bool:
    """Say whether the x-step needs only linear systems.

    It does for a recognised loss, under equalities alone.
    """
    unbounded = np.isinf(model.lower).all() and np.isinf(model.upper).all()
    return bool(model.is_numeric and model.rows.equal.all() and unbounded)


class Metric:
    """Hold a weight for each entry of the split variable."""

    metric: Array

    def norm(self, w: Array) -> float:
        return float(np.sqrt((w * w) @ self.metric))


def hold(term: Term, step: float, metric: Array) -> Array:
    """Return the rho at which each of a term's kinks holds its argument from a step away."""
    return term.weight * term.pieces.kink / (step * metric)


def _term_metric(term: Term, curvature: Array) -> Array:
    """Return about the loss's curvature along each of a term's arguments."""
    if isinstance(term, DirectTerm):
        return curvature[term.column] / term.scale**2
    return np.full(term.offset.size, 1 / typical(column_squares(term.matrix.T, 1 / curvature)))


class Splitting(Metric):
    """Split off z = M v + c, the arguments of all the terms, each with a weight in the penalty.

    The weights follow the loss's curvature, so that rho = 1 is a sensible size in any units;
    `plain` makes them 1, as in the paper.
    """

    def __init__(self, model: Model, plain: bool) -> None:
        self.model = model
        curvature = binned(model.units.curvature)
        matrices = [t.matrix for t in model.terms]
        offsets = [t.offset for t in model.terms]
        metrics = [_term_metric(term, curvature) for term in model.terms]
        if plain:
            metrics = [np.ones(metric.size) for metric in metrics]
        ends = np.cumsum([0, *(offset.size for offset in offsets)])
        self.parts = [(t, slice(*span)) for t, span in zip(model.terms, pairwise(ends))]
        loose = np.full(model.size, is_factorable(model) or not model.terms)
        for term in model.terms:
            if isinstance(term, DirectTerm):
                loose[term.column] = False
        extra = np.flatnonzero(loose)
        self.matrix = sp.vstack([*matrices, selection(extra, model.size)], format="csr")
        self.across = sp.csr_array(self.matrix.T)
        self.offset = np.concatenate([*offsets, np.zeros(extra.size)])
        self.metric = np.concatenate([*metrics, PROXIMAL_WEIGHT * curvature[extra]])
        steps = (term.weight / self.metric[at] for term, at in self.parts)
        self._steps = [step[0] if np.all(step == step[0]) else step for step in steps]

    def forward(self, v: Array) -> Array:
        return self.matrix @ v + self.offset

    def prox(self, w: Array, rho: float) -> Array:
        z = w.copy()
        for (term, at), step in zip(self.parts, self._steps):
            z[at] = prox(term.pieces, w[at], step / rho)
        return z

    def merged(self, v: Array, z: Array) -> Array:
        """Return v with its directly penalised entries taken from z, where they are on levels."""
        v = v.copy()
        for term, at in self.parts:
            if isinstance(term, DirectTerm):
                v[term.column] = z[at] if term.is_plain else term.inverse(z[at])
        return self.model.clip(v)

    def level_steps(self) -> Array:
        steps = np.zeros(self.metric.size)
        for term, at in self.parts:
            steps[at] = self.model.units.argument(term)
        return steps

    def holds(self) -> Array:
        """Return, for each argument, the rho at which a kink holds it from a step away."""
        units = self.model.units
        holds = (hold(t, units.argument(t), self.metric[at]) for t, at in self.parts)
        return np.concatenate([*holds, []])
