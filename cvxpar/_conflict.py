"""Why a problem is infeasible: a few of its parts that cannot hold together, and a ray.

Parts are dropped for as long as what is left is still proved infeasible, by an ordinary solve of a
copy. So the conflict is always true, and it is irreducible unless the budget runs out.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.base.silence import silenced
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import is_quantizable, rebuilt, variable_atoms
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._driver import Driver
from cvxpar._parse import names
from cvxpar._parse.layout import entry_attributes
from cvxpar._run.clock import Clock
from cvxpar._run.options import Options

_SECONDS = 10.0  # for all the trials, or else twice the solve's own time if that is more
_WORK = 200_000  # numbers of data in all the trials
_TRIALS = (2, 100)
_FAINT = 1e-6  # of a ray's largest entry: a constraint with less is tried first for dropping
_NAMED = 8  # parts in a message
_SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")
# What a copy may fail with, such as one that needed a dropped sign for the DCP rules.
_FAILURES = (ValueError, TypeError, ImportError, cp.SolverError, cp.error.DCPError)

Ray = dict[int, list[Any]]  # the values of each constraint's dual variables, by its id


@dataclass(frozen=True, eq=False)
class _Part:
    """A _Part is some `constraints`, a `par` of the objective, or an `attribute` of a variable."""

    name: str
    constraints: Sequence[cp.Constraint] = ()
    par: ParAtom | None = None
    variable: cp.Variable | None = None
    attribute: str = ""


class Conflict(NamedTuple):
    names: tuple[str, ...]
    ray: Ray | None

    @property
    def message(self) -> str:
        named = list(self.names[:_NAMED])
        if more := len(self.names) - len(named):
            named.append(f"{more} more")
        if len(named) < 2:
            return f"{''.join(named)} cannot hold" if named else ""
        return f"{', '.join(named[:-1])} and {named[-1]} cannot hold together"


def find_conflict(problem: cp.Problem, discrete: bool, clock: Clock) -> Conflict:
    """Return a conflict of a problem that is proved infeasible, on its levels if `discrete`."""
    trials = _Trials(problem, discrete, clock)
    kept = _parts(problem, discrete)
    ray = None
    try:
        ray = trials.ray(kept)
        sizes = {
            key: sum(np.abs(each).sum() for each in duals if each is not None)
            for key, duals in (ray or {}).items()
        }
        least = _FAINT * max(sizes.values(), default=0)
        faint = [
            part
            for part in kept
            if part.constraints and sizes.get(part.constraints[0].id, np.inf) < least
        ]
        # Each batch is dropped whole if it can be, and otherwise half by half.
        others = _without(kept, faint)
        waiting = [*_halves(others), faint]
        whole = len(kept)
        while waiting and trials.remain:
            batch = waiting.pop()
            rest = _without(kept, batch)
            if batch and trials.is_infeasible(rest):
                kept = rest
            elif len(batch) > 1:
                waiting += _halves(batch)
        if ray is not None and len(kept) < whole:
            ray = trials.ray(kept) or ray
    except KeyboardInterrupt:
        clock.interrupt()
    return Conflict(tuple(dict.fromkeys(part.name for part in kept)), ray)


def _without(parts: list[_Part], dropped: list[_Part]) -> list[_Part]:
    gone = set(dropped)
    return [part for part in parts if part not in gone]


def _halves(parts: list[_Part]) -> list[list[_Part]]:
    """Return the second half and then the first, so that a stack gives back the first one first."""
    return [parts[len(parts) // 2 :], parts[: len(parts) // 2]]


def _parts(problem: cp.Problem, discrete: bool) -> list[_Part]:
    parts = [_Part(names.constraint_name(i), [each]) for i, each in enumerate(problem.constraints)]
    for x in problem.variables():
        low, high, integer = entry_attributes(x)
        if np.isfinite([low, high]).any():
            parts.append(_Part(names.bounds_name(x), variable=x, attribute="bounds"))
        if integer.any():
            parts.append(_Part(names.integrality_name(x), variable=x, attribute="integer"))
        if x.attributes["PSD"] or x.attributes["NSD"]:
            parts.append(_Part(f"semidefiniteness of {x.name()}", variable=x, attribute="definite"))
    for atom in variable_atoms([problem.objective.expr]):
        if isinstance(atom, ParAtom):
            f = atom.par._pieces
            on_levels = discrete and is_quantizable(atom)
            if on_levels or np.isfinite(f.walls).any() or (f.gaps is not None and f.gaps.any()):
                parts.append(_Part(names.par_name(atom, on_levels), par=atom))
        elif kind_of(atom) in (Kind.INDICATOR, Kind.PARTIAL_PROBLEM):
            parts.append(_Part("the constraints inside the objective", atom.domain))
        elif domain := atom._domain():
            parts.append(_Part(names.domain_name(atom), domain))
    return parts


class _Trials:
    """Solve copies of parts of a problem, within a budget. The user's variables are left alone."""

    def __init__(self, problem: cp.Problem, discrete: bool, clock: Clock) -> None:
        self._problem = problem
        self._discrete = discrete
        self._clock = Clock(min(max(_SECONDS, 2 * clock.elapsed), clock.seconds_left))
        data = (
            leaf for each in problem.constraints for leaf in (*each.constants(), *each.variables())
        )
        size = sum(
            getattr(leaf.value, "nnz", leaf.size) if leaf.is_constant() else min(leaf.size, 100)
            for leaf in data
        )
        self._left = int(np.clip(_WORK / (size + 1), *_TRIALS))

    @property
    def remain(self) -> bool:
        return self._left > 0 and self._clock.seconds_left > 0

    def is_infeasible(self, parts: list[_Part]) -> bool:
        if not parts:
            return False
        self._left -= 1
        with contextlib.suppress(*_FAILURES), silenced(UserWarning):
            copy = self._copier(parts)
            pars = [copy(part.par) for part in parts if part.par is not None]
            variables = [copy(part.variable) for part in parts if part.variable is not None]
            rules = [copy(each) for part in parts for each in part.constraints]
            nothing = [0 * cp.sum(each) for each in (*pars, *variables, cp.Variable())]
            problem = cp.Problem(cp.Minimize(cp.sum(nothing)), rules)
            has_choices = problem.is_mixed_integer() or ParAtom in problem.atoms()
            options = Options(time_limit=max(self._clock.seconds_left, 0) / 2)
            driver = Driver(problem, options, self._discrete and has_choices, may_show=False)
            status = driver.solve().status
            if driver.clock.interrupted:
                raise KeyboardInterrupt
            return status == "infeasible"
        return False

    def ray(self, parts: list[_Part]) -> Ray | None:
        """Return CVXPY's ray for the parts, if they conflict without integers, levels or gaps."""
        parts = [part for part in parts if part.attribute != "integer"]
        with contextlib.suppress(*_FAILURES), silenced():
            copy = self._copier(parts)
            rules = {each.id: copy(each) for part in parts for each in part.constraints}
            walls = [
                wall for part in parts if part.par is not None for wall in copy(part.par)._domain()
            ]
            problem = _feasibility_problem([*rules.values(), *walls])
            if self._clock.seconds_left > 0 and problem.is_dcp():
                problem.solve(cp.CLARABEL, ignore_dpp=True, time_limit=self._clock.seconds_left)
            if problem.status == cp.INFEASIBLE:
                ray = {
                    each.id: [np.zeros(y.shape)[()] for y in each.dual_variables]
                    for each in self._problem.constraints
                }
                return ray | {
                    key: [y.value for y in each.dual_variables] for key, each in rules.items()
                }
        return None

    def _copier(self, parts: list[_Part]) -> Callable[[Any], Any]:
        kept = {(part.variable.id, part.attribute) for part in parts if part.variable is not None}
        stand_ins = {x.id: _stand_in(x, kept) for x in self._problem.variables()}
        return lambda node: rebuilt(node, stand_ins)


def _feasibility_problem(constraints: list[cp.Constraint]) -> cp.Problem:
    # CVXPY cannot write back a complex variable whose real part appears nowhere.
    variables = {x.id: x for each in constraints for x in each.variables()}
    real_parts = [cp.sum(cp.real(x)) for x in variables.values() if x.is_complex()]
    return cp.Problem(cp.Minimize(0 * sum(real_parts)), constraints)


def _stand_in(variable: cp.Variable, kept: set[tuple[int, str]]) -> cp.Variable:
    """Return a new variable that has only the kept attributes, besides those of its form."""
    attributes = {
        key: each
        for key, each in variable.attributes.items()
        if each is not False and each is not None
    }
    has_bounds, is_integer, is_definite = (
        (variable.id, each) in kept for each in ("bounds", "integer", "definite")
    )
    if "boolean" in attributes and not (has_bounds and is_integer):
        low, high, _ = (
            each.reshape(variable.shape, order="F") for each in entry_attributes(variable)
        )
        attributes = {"bounds": [low, high], "integer": attributes["boolean"]}
    dropped = _SIGNS * (not has_bounds) + ("integer",) * (not is_integer)
    if not is_definite and (attributes.pop("PSD", False) or attributes.pop("NSD", False)):
        attributes["symmetric"] = True
    return cp.Variable(
        variable.shape, **{key: each for key, each in attributes.items() if key not in dropped}
    )
