"""What the tables of routes are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

S = TypeVar("S")  # what a route's steps work on: a `Run`, or a `State` that holds one


class Goal(Enum):
    """A Goal is what a step may ask of the runner."""

    METHOD = "solve a model by the method that the user's call stands for"
    BOUND = "prove a bound on a nonconvex model"
    CONVEX = "solve a convex subproblem"
    CONVEX_BOUND = "solve a convex subproblem, and prove a bound on it"
    GUIDE = "do the same for a relaxation, whose point is wanted even if the time runs out"
    LEVELS = "search a model on its levels"
    INTEGER_MODEL = "search the integer model that stands for a choice among segments"
    SOME_LEVELS = "give some of a search's levels to a mixed-integer solver"
    SWITCHES = "choose the switches of a search that only proposes them to another"
    FIXED_STEPS = "solve a model that had learned steps, and has none now"


class Declined(Exception):
    """A step has found on a closer look that it does not apply. The message says why."""


class Need(NamedTuple):
    """A Need is a condition for a step to run, with the reason to give if it does not hold."""

    holds: Callable[[Any], object]
    otherwise: str


@dataclass(frozen=True)
class Step(Generic[S]):
    """A Step is one row of a route. If `work` returns text, that is its outcome in the trace.

    `budget` gives the seconds that it may have, where there is a time limit. The runner stops it
    then, and goes on with `afterwards`. A step that `paces_itself` reads `run.budget` instead, and
    has not been cut short if it ends with the time limit.
    """

    name: str
    work: Callable[[S], object]
    needs: tuple[Need, ...] = ()
    budget: Callable[[S], float] | None = None
    paces_itself: bool = False
    afterwards: Callable[[S], object] | None = None
    idle: str = "no gain"  # its outcome if it finds nothing
    method: str = ""  # what `result.method` says once it has run, if not the route's own


@dataclass(frozen=True)
class Route(Generic[S]):
    """A Route's steps run in turn, until one concludes, there is a verdict, or `until` holds.

    The `opening` step makes the state that the others work on. The `closing` steps follow in any
    case but a verdict. `reserve` gives the seconds that are kept from the `steps`, and `rescue`
    uses those if the steps run out of time. That is no limit to report if the route `may_end`
    there and has a feasible point.
    """

    steps: tuple[Step[S], ...]
    opening: Step[Any] | None = None
    closing: tuple[Step[S], ...] = ()
    until: Callable[[S], object] | None = None
    reserve: Callable[[S], float] | None = None
    rescue: Step[S] | None = None
    may_end: Callable[[S], object] | None = None
    is_traced: bool = True


# Gives the route for a goal and its subject.
Router = Callable[[Goal, Any], Route[Any]]
