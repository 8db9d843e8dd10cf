"""Keeping a sparse system from one solve to the next, with its ordering and symbolic factor.

A re-solve with new Parameter values seldom changes the matrix. Each thread keeps one plan, and
every step of the method factors it anew, so no solve can disturb another.
"""

import threading
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._solvers.interior.plans import Plan
from cvxpar._solvers.interior.rows import RowMap

_MAX_WORK = 2e8  # of a plan that is kept, which holds its factor to a few tens of MB


class _LastPlan(threading.local):
    def __init__(self) -> None:
        self.plan: Plan | None = None
        self.key: list[Array] = []


_last = _LastPlan()


def remembered(rows: RowMap, details: list[Array], make: Callable[[], Plan]) -> Plan:
    """Return `make()`, or the last plan if that was for the same rows and other `details`."""
    block = rows.design.block
    if not sp.issparse(block) or rows.design.index is not None:
        return make()
    key = [*details, rows.column, rows.scale, block.indptr, block.indices, block.data]
    if _last.plan and all(map(np.array_equal, key, _last.key)):
        return _last.plan
    _last.plan = None
    plan = make()
    if plan.work > _MAX_WORK:
        return plan
    _last.plan = plan._replace(build=cache(plan.build))
    _last.key = key
    return _last.plan
