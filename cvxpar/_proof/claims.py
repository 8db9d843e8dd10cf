"""The only way to make a claim. The import rules keep this file from the methods and heuristics."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np

from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound


@dataclass(frozen=True, eq=False)
class Claim(Bound):
    """A Claim is a bound that a check computes from a witness, or an exact search vouches for."""

    value: float
    source: str
    duals: Point | None = None
    tolerance: float = 0.0
    is_unbounded: bool = False


INFEASIBLE = Claim(np.inf, "the problem is infeasible")
UNBOUNDED = Claim(-np.inf, "the problem is unbounded", is_unbounded=True)


class Relation(Enum):
    """A Relation says how a derived model stands to its original. To state one is a claim."""

    EQUIVALENT = "has the same optimum"
    RELAXATION = "has an optimum that is no higher"
    RESTRICTION = "has an optimum that is no lower"


class _Holder(Protocol):
    def prove(self, bound: Bound) -> None: ...


def trusted(value: float, source: str, tolerance: float = 0.0) -> Bound:
    """Vouch for the bound of a search, which would cost as much to check as to find."""
    return Claim(value, source, tolerance=tolerance)


def labelled(bound: Bound, label: str) -> Bound:
    """Return the same bound with a label before its source."""
    return Claim(bound.value, f"{label}: {bound.source}", bound.duals, bound.tolerance)


def proof_of(verdict: NoOptimum) -> Bound:
    """Vouch that a `NoOptimum` was raised about the model in hand."""
    return INFEASIBLE if verdict.status == "infeasible" else UNBOUNDED


@contextmanager
def verdicts_to(store: _Holder) -> Iterator[None]:
    """Vouch that any `NoOptimum` from the work inside is about the store's own model.

    The exception goes on, to end that work. Without this it proves nothing.
    """
    try:
        yield
    except NoOptimum as verdict:
        store.prove(proof_of(verdict))
        raise
