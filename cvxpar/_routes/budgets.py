"""The seconds that each step of a search on levels may take."""

import numpy as np

from cvxpar._routes.common import share
from cvxpar._routes.structure import WHOLE_PROGRAM, has_solver
from cvxpar._search.shared.level_search import Search

# Seconds that settle the easy problems. The solver gets them before the slower heuristics.
_FIRST_SECONDS = 1.8
# The least and the most of the time that those may be.
_FIRST_SHARES = np.array([0.1, 0.9])
# The share of the time for the solver's rounding, which is only a start for what follows.
_ROUNDING_SHARE = 0.15
# The same for solves from coarse to fine, which end of themselves.
_COARSE_SHARE = 0.8
# The share of the time for improvement, if the whole problem follows: while its bound is
# far off, and once that is closing.
_IMPROVEMENT_SHARE = 0.5
_CLOSING_SHARE = 0.1
# The share of the time limit that is kept to re-fit and judge the solver's last point.
_RESERVE = 0.03

flips = share(0.4)
perspective = share(0.3)
quick = share(0.15)
thorough = share(0.5)
_most = share(0.85)


def solver(search: Search) -> float:
    """Return the time that a solver may still have. Columns, which share the clock, count nodes."""
    clock = search.run.clock
    if search.run.is_column or clock.limit == np.inf:
        return np.inf
    return max(clock.seconds_left - _RESERVE * clock.limit, 0)


def first_tree(search: Search) -> float:
    """Return the solver's first budget. With no point to improve, the others add little."""
    wanted = np.inf if search.store.incumbent is None else _FIRST_SECONDS
    return float(np.clip(wanted, *solver(search) * _FIRST_SHARES))


def rounding(search: Search) -> float:
    return _ROUNDING_SHARE * solver(search)


def coarse_to_fine(search: Search) -> float:
    return _COARSE_SHARE * solver(search)


def first_sweep(search: Search) -> float:
    """Return most of the time if no solver follows, since a beam that must narrow gains little."""
    has_successor = all(need.holds(search) for need in WHOLE_PROGRAM)
    return thorough(search) if has_successor else _most(search)


def blocks(search: Search) -> float:
    return quick(search) if has_solver(search) else thorough(search)


def improvement(search: Search) -> float:
    seconds = solver(search)
    if not all(need.holds(search) for need in WHOLE_PROGRAM):
        return seconds
    assert search.root_bound is not None
    is_closing = 2 * search.store.bound.value > search.root_bound + search.store.value
    return seconds * (_CLOSING_SHARE if is_closing else _IMPROVEMENT_SHARE)
