"""A problem as a proof file states it: named variables and terms, and affine maps of those."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical
from cvxpar._parse.affine import Affine
from cvxpar._proof_file.spelling import quotients, spelled, spelled_entries, spelled_matrix
from cvxpar._proof_file.tables import Tables


class Variable(NamedTuple):
    """A Variable is a real variable of the user's, or one `part` of a complex one."""

    name: str
    shape: tuple[int, ...]
    integer: Array
    id: int
    part: Any  # np.real or np.imag


@dataclass(frozen=True, eq=False)
class Term:
    """A Term applies a function to each `group` consecutive rows of its argument.

    Its `curvature` is 1 if it is convex, -1 if it is concave, and 0 if it is both or neither.
    """

    name: str
    function: str
    argument: Affine
    group: int
    curvature: int
    outputs: slice  # its entries
    details: dict[str, Any] = field(default_factory=dict)  # as the file has them
    root: Matrix | None = None  # of a quadratic form


class Constraint(NamedTuple):
    """A Constraint is left <= 0, or left == 0. Its `id` is that of the user's own, if it is one."""

    name: str
    left: Affine
    is_equality: bool
    id: int | None = None


class Statement:
    """Hold a problem on one vector of entries: the variables', and then the terms' values."""

    def __init__(self, sign: float) -> None:
        self.sign = sign
        self.variables: list[Variable] = []
        self.terms: list[Term] = []
        self.constraints: list[Constraint] = []
        self.objective = Affine.constant(np.zeros(1))
        self.tables = Tables()
        self.places: dict[str, slice] = {}
        self.width = 0

    def declare(self, wanted: str, size: int) -> tuple[str, slice]:
        """Give so many new entries a name that is not taken. Return it, and their place."""
        name = wanted = "".join(c if c.isprintable() else "?" for c in wanted)
        count = 1
        while name in self.places:
            count += 1
            name = f"{wanted}#{count}"
        self.places[name] = slice(self.width, self.width + size)
        self.width += size
        return name, self.places[name]

    def flat(self, values: dict[int, Array]) -> Array:
        """Return the variables' entries, given the value of each of the user's by its id."""
        return np.concatenate([x.part(values[x.id]).ravel(order="F") for x in self.variables])

    def values(self, x: Array) -> dict[int, Array]:
        """Undo `flat`."""
        values: dict[int, Array] = {}
        for each in self.variables:
            own = x[self.places[each.name]].reshape(each.shape, order="F")
            values[each.id] = values.get(each.id, 0) + (own if each.part is np.real else 1j * own)
        return values

    def spelled(self) -> dict[str, Any]:
        """Return what goes under the file's key "problem"."""
        self._names = list(self.places)
        self._starts = np.array([place.start for place in self.places.values()] + [self.width])
        return {
            "sense": "minimize" if self.sign > 0 else "maximize",
            "variables": [
                {
                    "name": x.name,
                    "size": math.prod(map(int, x.shape)),
                    "shape": list(map(int, x.shape)),
                    "integer": x.integer.tolist(),
                }
                for x in self.variables
            ],
            "objective": self._spelled_map(self.objective),
            "constraints": [
                {
                    "name": name,
                    "relation": "==" if is_equality else "<=",
                    "left": self._spelled_map(left),
                }
                for name, left, is_equality, _ in self.constraints
            ],
            "terms": [
                {"name": term.name, "function": term.function, "group": term.group}
                | term.details
                | {"argument": self._spelled_map(term.argument)}
                for term in self.terms
            ],
            "tables": self.tables.listed,
        }

    def _spelled_map(self, affine: Affine) -> dict[str, Any]:
        if affine.ratio is not None and affine.remainder is None:
            return self._spelled_ratio(affine)
        offset: list[Any] = affine.offset.tolist()
        if affine.remainder is not None:
            pairs = zip(offset, affine.remainder.tolist())
            offset = [spelled(Fraction(large) + Fraction(small)) for large, small in pairs]
        entries = sp.coo_array(canonical(affine.as_matrix(self.width)))
        matrices = {}
        for name, at in self._by_name(entries.col):
            place = self.places[name]
            places = (entries.row[at], entries.col[at] - place.start)
            block = sp.coo_array(
                (entries.data[at], places), (affine.size, place.stop - place.start)
            )
            matrices[name] = spelled_matrix(block)
        return {"matrices": matrices, "offset": offset}

    def _spelled_ratio(self, affine: Affine) -> dict[str, Any]:
        """Spell a map such as x / lot without rounding 1 / lot, so that levels are met exactly."""
        factor, shift, divisor = affine.fraction()
        rows = np.flatnonzero(factor)
        columns = affine.index[rows, 0]
        matrices = {
            name: spelled_entries(
                rows[at],
                columns[at] - self.places[name].start,
                quotients(factor[rows[at]], divisor[rows[at]]),
            )
            for name, at in self._by_name(columns)
        }
        return {"matrices": matrices, "offset": quotients(shift, divisor)}

    def _by_name(self, columns: Array) -> list[tuple[str, Array]]:
        """Return each variable or term that some of the columns belong to, and which those are."""
        owner = self._starts.searchsorted(columns, side="right") - 1
        order = np.argsort(owner, kind="stable")
        used, firsts = np.unique(owner[order], return_index=True)
        return [(self._names[k], at) for k, at in zip(used, np.split(order, firsts[1:]))]
