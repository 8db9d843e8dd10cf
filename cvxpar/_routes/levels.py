"""Which searches a model gets, and in what order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._run.clock import OUT_OF_TIME, Stop
from cvxpar._search.exact import sphere_decoding
from cvxpar._search.exact.branch_and_bound import Effort
from cvxpar._search.exact.curvature import prove_by_curvature
from cvxpar._search.exact.integer_program import IntegerProgram
from cvxpar._search.heuristics.block import MAX_FREE
from cvxpar._search.heuristics.block_search import block_search, round_with_feedback
from cvxpar._search.heuristics.direct_search import enumerate_all, local_search
from cvxpar._search.heuristics.neighbourhoods import round_by_solver, search_neighbourhoods
from cvxpar._search.heuristics.repair import repair
from cvxpar._search.heuristics.sweep import Sweeps, sum_up_rounding
from cvxpar._search.heuristics.switches import Switches
from cvxpar._search.shared.level_search import Search

_FEW_DENSE = 40  # entries; on more, branch and bound does nothing for dense unconstrained data
_FEW_CURVED = 150  # rows; on more, tangents cost the solver more time than it saves
# The solver gets this long before the slower heuristics, within these shares of the time.
_FIRST_SECONDS, _FIRST_SHARES = 1.8, np.array([0.1, 0.9])
_NEIGHBOURHOOD_SHARE = 0.5  # of the time that is then left
_ROUNDING_SHARE = 0.15
_RESERVE = 0.03  # of the time limit, to re-fit and judge the solver's last point


class Plan:
    """What a model's structure allows, and the searches that keep state between their steps."""

    def __init__(self, search: Search, is_column: bool, proves: bool) -> None:
        self.search, self.model = search, search.model
        self.is_column, self.proves = is_column, proves
        self.program, self.root_bound = IntegerProgram(search), search.monitor.bound.value

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.search)

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.search)

    @property
    def is_constrained(self) -> bool:
        return bool(len(self.model.coupling) or self.model.cones)

    @property
    def has_switches(self) -> bool:
        return self.is_constrained and self.switches.count > 0

    @property
    def is_gated(self) -> bool:
        return not self.program.is_linear and self.has_switches

    @property
    def is_curved(self) -> bool:
        """Whether the loss, or its surrogate, tells one entry how to make up for another."""
        smooth = self.search.surrogate.smooth
        return bool(smooth.rows or smooth.has_ridge) and not self.has_switches

    @property
    def is_small_lattice(self) -> bool:
        search = self.search
        return (
            self.is_curved
            and not self.is_column
            and sphere_decoding.suits(search, search.surrogate)
        )

    @property
    def is_quadratic(self) -> bool:
        return self.model.smooth.is_quadratic and not self.model.symbolic

    @property
    def is_dense_fit(self) -> bool:
        """Whether it is a smooth loss of dense data and nothing else."""
        is_dense = not sp.issparse(self.model.smooth.design.block)
        return is_dense and not (self.is_constrained or self.model.symbolic)

    @property
    def may_be_chain(self) -> bool:
        return self.is_curved and not self.is_dense_fit

    @property
    def has_states(self) -> bool:
        """Whether equalities may tie continuous entries to every discrete one."""
        search = self.search
        return min(search.free.size, self.model.coupling.equal.sum()) >= search.table.size / 2

    @property
    def has_blocks(self) -> bool:
        """Whether a block of entries can move, with the continuous ones following it."""
        is_tied = self.search.free.size > MAX_FREE and self.model.coupling.equal.any()
        is_swept = self.may_be_chain and self.sweeps.has_succeeded
        return self.is_curved and not (is_tied or is_swept)

    @property
    def has_solver(self) -> bool:
        is_large = self.search.table.size > _FEW_DENSE or self.is_column
        if is_large and self.is_dense_fit and self.model.smooth.rows:
            return False
        if self.program.curved_rows > _FEW_CURVED and self.search.best is not None:
            return False
        return self.program.solver is not None

    @property
    def leaves_cones(self) -> bool:
        """Whether it has constraints that the solver sees and the other searches do not."""
        return bool(self.model.cones) and self.has_solver

    @property
    def solver_lacks_start(self) -> bool:
        """Of a linear model, HiGHS rounds the root itself."""
        is_poor = self.search.best is None or bool(self.model.cones)
        return is_poor and self.has_solver and not self.program.is_linear

    @property
    def fits_solver(self) -> bool:
        return self.has_solver and self.program.takes(self.search.table) and not self.proves

    @property
    def is_closing(self) -> bool:
        """Whether the bound has come more than half way from the root's to the best point."""
        return 2 * self.search.monitor.bound.value > self.root_bound + self.search.value

    @property
    def seconds(self) -> float:
        """The time that the solver may still have. Columns, which share the clock, count nodes."""
        clock = self.search.monitor.clock
        if self.is_column or clock.limit == np.inf:
            return np.inf
        return max(clock.seconds_left - _RESERVE * clock.limit, 0)

    @property
    def nodes(self) -> int:
        return int(sphere_decoding.NODES * self.search.monitor.effort)

    def solve_around_the_root(self) -> None:
        round_by_solver(self.program, _ROUNDING_SHARE * self.seconds)

    def solve_briefly(self) -> None:
        """With no point to improve, the other searches have little to add to the solver."""
        wanted = np.inf if self.search.best is None else _FIRST_SECONDS
        seconds = float(np.clip(wanted, *self.seconds * _FIRST_SHARES))
        self.program.solve_whole(self.program.effort(self.search.table, seconds))

    def solve_in_parts(self) -> None:
        share = _NEIGHBOURHOOD_SHARE if self.fits_solver else 1
        if self.fits_solver and self.is_closing:
            share /= 5
        with self._using_up_the_time():
            search_neighbourhoods(self.program, share * self.seconds)

    def solve_to_the_end(self) -> None:
        with self._using_up_the_time():
            self.program.solve_whole(Effort(seconds=self.seconds))

    @contextmanager
    def _using_up_the_time(self) -> Iterator[None]:
        """A step that is meant to end with the time has not been cut short."""
        try:
            yield
        except Stop as stop:
            if str(stop) != OUT_OF_TIME or self.search.best is None:
                raise


# (whether it applies, the step), from the cheapest. The search ends once its point is proved.
STEPS: dict[str, tuple[Callable[[Plan], Any], Callable[[Plan], Any]]] = {
    "row repair": (
        lambda p: p.search.best is None and len(p.search.discrete_rows),
        lambda p: repair(p.search),
    ),
    "keep the largest": (lambda p: p.is_gated, lambda p: p.switches.keep_the_largest()),
    "sum-up rounding": (lambda p: p.has_states, lambda p: sum_up_rounding(p.search)),
    "narrow sweep": (lambda p: p.may_be_chain, lambda p: p.sweeps.narrow()),
    "error feedback": (lambda p: p.has_blocks, lambda p: round_with_feedback(p.search)),
    "enumeration": (
        lambda p: p.is_small_lattice and p.is_quadratic,
        lambda p: sphere_decoding.decode(p.search, p.nodes),
    ),
    "enumeration for a norm": (
        lambda p: not p.is_column and sphere_decoding.is_one_norm(p.search),
        lambda p: sphere_decoding.decode_norm(p.search),
    ),
    "reduced surrogate": (
        lambda p: p.is_small_lattice and not p.is_quadratic,
        lambda p: sphere_decoding.decode_surrogate(p.search),
    ),
    "rounding by the solver": (lambda p: p.solver_lacks_start, Plan.solve_around_the_root),
    "branch and bound": (lambda p: p.fits_solver, Plan.solve_briefly),
    "swaps": (lambda p: p.is_gated, lambda p: p.switches.swap()),
    "wide sweep": (lambda p: p.may_be_chain, lambda p: p.sweeps.wide()),
    "blocks": (
        lambda p: p.has_blocks and not p.leaves_cones,
        lambda p: block_search(p.search),
    ),
    "every point": (lambda p: not p.is_dense_fit, lambda p: enumerate_all(p.search)),
    "repair by the solver": (
        lambda p: p.search.best is None and len(p.model.coupling),
        lambda p: p.program.repair(),
    ),
    "single moves": (
        lambda p: not p.has_solver and (p.model.symbolic or p.model.cones or p.search.best is None),
        lambda p: local_search(p.search),
    ),
    "curvature": (lambda p: p.is_curved, lambda p: prove_by_curvature(p.search)),
    "neighbourhoods": (lambda p: p.has_solver and not p.proves, Plan.solve_in_parts),
    "the time left": (lambda p: p.fits_solver and 0 < p.seconds < np.inf, Plan.solve_to_the_end),
    "proof": (lambda p: p.proves, lambda p: p.program.solve_whole()),
}


# The steps that respect a search's gates.
_WITH_GATES = ("branch and bound", "every point", "the time left", "proof")


def follow(plan: Plan) -> None:
    for name, (applies, step) in STEPS.items() if plan.search.table.size else ():
        if plan.search.gates.size and name not in _WITH_GATES:
            continue
        if plan.search.is_done or plan.search.monitor.bound.value == np.inf:
            return
        if applies(plan):
            step(plan)
