"""Checking the matrices of quadratic forms, which `assume_PSD` and `psd_wrap` let through unseen.

A matrix that is indefinite only by the rounding of its digits gives way to the nearest semidefinite
one. That raises the objective and tightens the constraints, so an answer stays feasible, but a
bound must allow for the difference.
"""

import operator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense
from cvxpar._core.model.model import Model
from cvxpar._core.model.propagation import propagated, row_ranges
from cvxpar._core.symbolic.evaluate import (
    constant_value,
    fresh_copy,
    is_affine,
    is_fixed,
    variable_atoms,
)
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.quadratic_form import MAX_DENSE, is_semidefinite
from cvxpar._parse.weights import split_objective

# Sizes of a negative eigenvalue, as shares of the largest eigenvalue.
_FINE_ROUNDING = 1e-4  # five digits or single precision explain this much
_COARSE_ROUNDING = 0.1  # more cannot be called rounding, however few the digits

_WHOLE = 1e-6  # a multiple of the last digit is whole to this
_MOST_DIGITS = 5


@dataclass(frozen=True, eq=False)
class Repair:
    """A Repair pairs a quadratic form with its replacement, whose matrix is semidefinite."""

    form: Atom
    replacement: Atom
    eigenvalue: float  # the size of the largest one that had the wrong sign


def quadratic_forms(atoms: list[cp.Expression]) -> list[Atom]:
    """Return the quadratic forms x' P x among these atoms whose P is fixed."""
    return [atom for atom in atoms if kind_of(atom) is Kind.QUAD_FORM and is_fixed(atom.args[1])]


def repair_of(form: Atom, read: Linearizer) -> Repair | None:
    """Return the repair that a form needs, or None if it has the curvature that it claims.

    Raise `NotDCPError` if rounding cannot explain the eigenvalues of the wrong sign.
    """
    is_convex = form.is_atom_convex()
    is_concave = form.is_atom_concave()
    matrix = constant_value(form.args[1])
    if not (is_convex or is_concave) or not np.isfinite(abs(matrix).max()):
        return None  # the DCP rules, or the check of the data, will refuse it
    # CVXPY takes a tiny matrix for both.
    sign = 1 if is_convex and (not is_concave or matrix.diagonal().real.sum() >= 0) else -1
    if read.root(form.args[1], sign):
        return None
    matrix = sign * (matrix + matrix.conj().T) / 2
    if is_semidefinite(matrix):
        return None
    kind = "positive" if sign > 0 else "negative"
    fault = f"The {matrix.shape} matrix in quad_form({form.args[0].name()}, ...) is not {kind}"
    cure = "cvxpar checks this even under assume_PSD or psd_wrap. Clip its eigenvalues at 0."
    if matrix.shape[0] > MAX_DENSE and sp.issparse(matrix):
        raise NotDCPError(f"{fault} semidefinite; {cure}")
    matrix = dense(matrix)
    values, vectors = np.linalg.eigh(matrix)
    if not _is_rounding(matrix, values):
        raise NotDCPError(
            f"{fault} semidefinite: it has the eigenvalue {sign * values[0]:.3g} beside "
            f"{sign * values[-1]:.3g}; {cure}"
        )
    nearest = (vectors * np.maximum(values, 0)) @ vectors.conj().T
    wrapped = cp.psd_wrap(cp.Constant((nearest + nearest.conj().T) / 2))
    replacement = form.copy([form.args[0], wrapped if sign > 0 else -wrapped])
    return Repair(form, replacement, max(-float(values[0]), 0.0))


def is_indefinite(atom: cp.Expression, read: Linearizer) -> bool:
    """Say whether the atom is a quadratic form that no repair makes what it claims to be."""
    try:
        for form in quadratic_forms([atom]):
            repair_of(form, read)
    except NotDCPError:
        return True
    return False


def check_exactly_semidefinite(form: Atom, read: Linearizer) -> None:
    """Raise `NotDCPError` if the form needs a repair.

    This is for a form that no repair reaches, such as one inside an indicator.
    """
    if is_fixed(form.args[1]) and repair_of(form, read):
        raise NotDCPError(
            f"The matrix in quad_form({form.args[0].name()}, ...) is not quite semidefinite; "
            "clip its eigenvalues at 0."
        )


def _is_rounding(matrix: Array, values: Array) -> bool:
    """Say whether half a unit in each entry's last digit could explain the least eigenvalue."""
    if -values[0] <= _FINE_ROUNDING * values[-1]:
        return True
    has_negative_variance = matrix.diagonal().real.min() < 0  # rounding keeps signs
    if has_negative_variance or -values[0] > _COARSE_ROUNDING * values[-1]:
        return False
    sizes = np.abs(matrix.real)
    errors = np.maximum(_common_unit(sizes), _significant_units(sizes)) / 2
    return bool(-values[0] <= errors.sum(axis=1).max())


def _common_unit(sizes: Array) -> float:
    """Return the unit of which all sizes are multiples, as after rounding to decimals; or 0."""
    steps = np.diff(np.unique(np.r_[0, sizes.ravel()]))
    unit = steps[steps > _WHOLE**2 * sizes.max()].min()
    decade = 10.0 ** np.floor(np.log10(unit * (1 + _WHOLE)))
    return next((each for each in (decade, unit) if _is_whole(sizes / each)), 0.0)


def _significant_units(sizes: Array) -> Array:
    """Return the unit of each size's last digit if all have few significant digits, or else 0."""
    decades = np.floor(np.log10(np.where(sizes > 0, sizes, 1) * (1 + _WHOLE)))
    for digits in range(2, _MOST_DIGITS + 1):
        units = 10.0 ** (decades + 1 - digits)
        if _is_whole(sizes / units):
            return units * (sizes > 0)
    return np.zeros(sizes.shape)


def _is_whole(numbers: Array) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) <= _WHOLE))


def repaired(node: Any, repairs: list[Repair]) -> Any:
    """Return an expression or a constraint with the repairs' replacements in it.

    A part that holds no repaired form is not copied.
    """
    new = {id(repair.form): repair.replacement for repair in repairs}

    def rebuilt(node: Any) -> Any:
        if id(node) not in new and isinstance(node, Atom | cp.Constraint):
            args = [rebuilt(arg) for arg in node.args]
            if all(map(operator.is_, args, node.args)):
                new[id(node)] = node
            elif isinstance(node, Atom):
                new[id(node)] = node.copy(args)
            else:
                new[id(node)] = fresh_copy(node, args)
        return new.get(id(node), node)

    return rebuilt(node) if repairs else node


def allowance(
    repairs: list[Repair], objective: cp.Expression, affine: Linearizer, model: Model
) -> float:
    """Return the most that the repairs add to the repaired `objective` at any feasible point."""
    terms = split_objective(objective, 1.0, affine).weights
    nested = {id(atom) for atom in variable_atoms(arg for atom, _ in terms for arg in atom.args)}
    weights = {id(atom): np.abs(weight).sum() for atom, weight in terms if id(atom) not in nested}
    box = propagated(model.coupling, *model.box)
    total = 0.0
    for repair in repairs:
        weight = weights.get(id(repair.replacement))
        x = repair.form.args[0]
        if weight is None or not (is_affine(x) and x.is_real()):
            return np.inf
        ends = np.add(row_ranges(affine(x).as_matrix(model.size), *box), affine(x).offset)
        if weight * repair.eigenvalue:
            total += weight * repair.eigenvalue * np.max(ends**2, axis=0).sum()
    return total
