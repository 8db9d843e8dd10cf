"""Where a point that is not feasible misses, in the words of the user's own problem."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, flatten
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.feasibility import bound_violations, cone_violations, row_violations
from cvxpar._core.model.model import Model
from cvxpar._core.symbolic.evaluate import Evaluator, is_affine, is_quantizable, variable_atoms
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, Kind, kind_of
from cvxpar._parse import names
from cvxpar._parse.constraints import row_sign
from cvxpar._parse.reader import Reader
from cvxpar._parse.terms import argument_slack
from cvxpar._proof.certificate import Violation

MAX_LISTED = 1000


class _Misses(NamedTuple):
    """Hold how far each entry of one part misses, and whether that is beyond its tolerance."""

    where: str
    shape: tuple[int, ...]
    amounts: Array
    is_beyond: Array


def violations(reader: Reader, model: Model, v: Array, on_levels: bool) -> tuple[Violation, ...]:
    """List the worst misses. Those within the tolerance are left out, unless there is no other."""
    model = model.with_steps(v)
    with np.errstate(all="ignore"):
        parts = [
            *_of_constraints(reader, model, v),
            *_of_variables(reader, model, v),
            *_of_atoms(reader, v, on_levels),
        ]
    is_any_beyond = any(np.any(part.is_beyond & (part.amounts > 0)) for part in parts)
    found = []
    for where, shape, amounts, is_beyond in parts:
        at = np.flatnonzero((amounts > 0) & (is_beyond | (not is_any_beyond)))
        for entry in at[np.argsort(-amounts[at], kind="stable")][:MAX_LISTED]:
            index = tuple(map(int, np.unravel_index(entry, shape, order="F"))) if shape else ()
            found.append(
                Violation(where, index[0] if len(index) == 1 else index, float(amounts[entry]))
            )
    return tuple(sorted(found, key=lambda each: -each.amount)[:MAX_LISTED])


def _of_constraints(reader: Reader, model: Model, v: Array) -> Iterator[_Misses]:
    seen = reader.evaluate_unrepaired(v)
    excess = np.nan_to_num(model.rows.excess(seen.rows), nan=np.inf)
    is_beyond = row_violations(model, model.rows, v) > FEASIBILITY
    cones = zip(seen.cones, cone_violations(model, v, seen))
    start = 0
    for where, constraint, is_row in zip(
        reader.constraint_names(), reader.constraints, reader.is_row
    ):
        if is_row:
            rows = slice(start, start + constraint.expr.size)
            start = rows.stop
            yield _Misses(where, constraint.expr.shape, excess[rows], is_beyond[rows])
            continue
        sides, (relative, scale) = next(cones)
        shape, amounts = (), np.array([relative * (scale or 1.0)])
        if kind_of(constraint) in COMPARISONS:
            shape = constraint.expr.shape
            amounts = _excess(constraint, dense(sides[0]) - sum(map(dense, sides[1:])))
        is_large = (amounts > FEASIBILITY * scale) | (amounts == amounts.max(initial=0))
        yield _Misses(where, shape, amounts, is_large & (relative > FEASIBILITY))


def _excess(constraint: cp.Constraint, value: Array) -> Array:
    excess = (
        np.abs(value)
        if kind_of(constraint) in EQUALITIES
        else row_sign(constraint) * np.real(value)
    )
    return np.nan_to_num(flatten(excess, constraint.expr.shape), nan=np.inf, posinf=np.inf)


def _of_variables(reader: Reader, model: Model, v: Array) -> Iterator[_Misses]:
    layout = reader.layout
    lower, upper, integer = layout.attributes()
    outside = np.abs(v - np.clip(v, lower, upper))
    fraction = integer * np.abs(v - np.round(v))
    for name, amounts, is_beyond in (
        (names.bounds_name, outside, bound_violations(model, v) > FEASIBILITY),
        (names.integrality_name, fraction, fraction > FEASIBILITY),
    ):
        for x in reader.problem.variables() if amounts.any() else ():
            own = layout.maps[x.id]
            yield _Misses(name(x), x.shape, np.abs(own(amounts)), own(1.0 * is_beyond) != 0)


def _of_atoms(reader: Reader, v: Array, on_levels: bool) -> Iterator[_Misses]:
    """Yield the misses of the PARs' walls, gaps and levels, and of the other atoms' domains."""
    problem = reader.problem
    value = Evaluator(reader.layout.values(v))
    sides = [side for constraint in problem.constraints for side in constraint.args]
    for atom in variable_atoms([problem.objective.expr, *sides]):
        if isinstance(atom, ParAtom):
            inner = atom.args[0]
            z = flatten(value(inner), inner.shape)
            is_restricted = on_levels and is_quantizable(atom)
            amounts = (
                np.abs(z - atom.par.round(z))
                if is_restricted
                else atom.par._pieces.distance_outside(z)
            )
            if amounts.any():
                slack = argument_slack(reader.trees.affine(inner), v) if is_affine(inner) else 0.0
                yield _Misses(
                    names.par_name(atom, is_restricted), inner.shape, amounts, amounts > slack
                )
        elif kind_of(atom) not in (Kind.INDICATOR, Kind.PARTIAL_PROBLEM):
            for rule in (each for each in atom._domain() if kind_of(each) in COMPARISONS):
                amounts = _excess(rule, dense(value(rule.expr)))
                yield _Misses(names.domain_name(atom), rule.expr.shape, amounts, amounts > 0)
