"""Which of the user's entries each row of a certificate's table is about."""

from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical
from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import DirectTerm
from cvxpar._parse.reader import Reader


class RowNames(NamedTuple):
    """Hold the entry of v behind each row, and whether the row's PAR has levels.

    An argument that mixes entries gets a negative number, which its copies under other PARs share.
    Each of the `variables` is a name, a shape and its first entry of v.
    """

    entries: Array
    has_levels: Array
    variables: tuple[tuple[str, tuple[int, ...], int], ...]

    def name(self, row: int) -> str:
        entry = self.entries[row]
        for name, shape, first in self.variables:
            if 0 <= entry - first < np.prod(shape):
                index = np.unravel_index(entry - first, shape, order="F") if shape else ()
                return name + (f"[{', '.join(map(str, index))}]" if shape else "")
        return f"row {row}"

    def distinct(self) -> Array:
        """Return one row for each entry, in order: one whose PAR has levels, if there is one."""
        order = np.argsort(~self.has_levels, kind="stable")
        return np.sort(order[np.unique(self.entries[order], return_index=True)[1]])


def row_names(reader: Reader, model: Model, v: Array) -> RowNames:
    terms = model.with_steps(v).terms
    entries = [np.zeros(0, dtype=int)]
    mixed: dict[tuple[bytes, ...], Array] = {}
    count = 0
    for term in terms:
        if isinstance(term, DirectTerm):
            entries.append(term.column)
            continue
        key: tuple[bytes, ...] = ()
        if len(terms) > 1:
            matrix = canonical(term.matrix)
            key = tuple(each.tobytes() for each in (matrix.indptr, matrix.indices, matrix.data))
        entries.append(mixed.setdefault(key, -1 - count - np.arange(term.weight.size)))
        count += term.weight.size
    has_levels = np.repeat(
        [term.par.levels.size > 0 for term in terms], [term.weight.size for term in terms]
    )
    return RowNames(np.concatenate(entries), has_levels.astype(bool), reader.plain_variables)
