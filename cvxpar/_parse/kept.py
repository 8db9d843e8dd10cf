"""What is kept of a small problem from one solve to the next: all that holds no Parameter."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._parse import data_checks
from cvxpar._parse.layout import Layout
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.states import State

_MAX_ENTRIES = 200_000  # of data; a larger problem takes far longer to solve than to read


@dataclass(frozen=True, eq=False)
class _Kept:
    """Hold a problem's linearizer, and the data that it was read from.

    It must not refer to the problem, or that would never be freed.
    """

    affine: Linearizer
    constants: list[cp.Constant]
    copies: list[Array]  # of their numbers, which the user may change in place


_KEPT: WeakKeyDictionary[cp.Problem, _Kept] = WeakKeyDictionary()


def linearizer_for(
    problem: cp.Problem,
    stand_ins: list[cp.Variable] | None,
    states: list[State] | None,
    is_convex: bool,
) -> Linearizer:
    """Return the linearizer that last read the problem if its data is unchanged, or a new one.

    `stand_ins` is None unless the problem is rewritten. Nothing is kept of such a problem.
    """
    kept = _KEPT.get(problem) if stand_ins is None else None
    is_alike = kept is not None and (kept.affine.keeps_sparse, kept.affine.is_convex) == (
        states is not None,
        is_convex,
    )
    if kept and is_alike and all(map(np.array_equal, _numbers(kept.constants), kept.copies)):
        return kept.affine
    _KEPT.pop(problem, None)
    data_checks.check_constants(problem)
    variables = [
        *problem.variables(),
        *(stand_ins or ()),
        *(state.variable for state in states or ()),
    ]
    affine = Linearizer(Layout(variables), False, states, is_convex)
    constants = problem.constants()
    is_kept = bool(problem.parameters()) and stand_ins is None
    if is_kept and sum(each.size for each in _numbers(constants)) <= _MAX_ENTRIES:
        _KEPT[problem] = _Kept(affine, constants, [each.copy() for each in _numbers(constants)])
    return affine


def _numbers(constants: list[cp.Constant]) -> Iterator[Array]:
    for constant in constants:
        value = constant.value
        if sp.issparse(value):
            value = value if value.format in ("csr", "csc") else value.tocsr()
            yield from (value.data, value.indices, value.indptr)
        else:
            yield np.asarray(value)
