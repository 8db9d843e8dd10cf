"""The Fenchel bound with each entry's PARs, bounds and ridge kept together.

Only the rows that couple the entries are dualised. An entry's conjugate is then a minimum over its
segments, so the bound is that of the convex envelope of the whole entry, which is far tighter than
the envelopes of its parts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.segment_table import SegmentTable
from cvxpar._core.model.separable import Separable


@dataclass(frozen=True, eq=False)
class Segmented(Separable):
    """Add the costs of a table to a separable function without terms.

    Only the conjugate and the end slopes include those costs.
    """

    table: SegmentTable

    @cached_property
    def end_slopes(self) -> tuple[Array, Array]:
        table = self.table
        at = table.entries
        left, right = (end.copy() for end in super().end_slopes)
        left[at] -= table.least(np.where(np.isinf(table.start), -table.slope, np.inf))
        right[at] += table.least(np.where(np.isinf(table.end), table.slope, np.inf))
        return left, right

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        x, values = super().conjugate(y)
        at = self.table.entries
        linear = self.linear[at]
        ridge = self.ridge[at]
        centre = self.centre[at]
        x[at], cost = self.table.responses(y[at] - linear, ridge, centre)
        values[at] = cost + linear * x[at] + ridge * (x[at] - centre) ** 2 / 2
        return x, values
