"""The user's variables as one flat real vector v."""

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import dense, flatten, positions
from cvxpar._core.base.silence import silenced
from cvxpar._core.symbolic.evaluate import constant_value
from cvxpar._parse.affine import Affine, add

_SYMMETRIC = ("symmetric", "PSD", "NSD", "hermitian")


class Layout:
    """A Layout gives each free real number in the variables a place in v.

    A symmetric matrix takes places for one triangle, a sparse one for its pattern, and a complex
    one for its real and imaginary parts.
    """

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self.size = 0
        self._parts = {variable.id: self._place(variable) for variable in variables}
        self.maps = {
            key: add([part if unit == 1 else part.times(np.array(unit)) for unit, part in parts])
            for key, parts in self._parts.items()
        }

    def _place(self, variable: cp.Variable) -> list[tuple[complex, Affine]]:
        units: list[complex] = [] if variable.is_imag() else [1]
        if variable.is_complex():
            units.append(1j)
        parts = []
        for unit in units:
            labels, scale = _pattern(variable, imaginary=unit != 1)
            if scale is None:
                part = Affine.of(self.size + labels)
                count = labels.size
            else:
                used = np.unique(labels[scale != 0])
                index = np.where(scale != 0, self.size + used.searchsorted(labels), 0)
                part = replace(Affine.of(index), scale=scale)
                count = used.size
            parts.append((unit, part))
            self.size += count
        return parts

    def read(self) -> Array:
        """Return the variables' current values as v, with NaN for those that have none."""
        return self.flat({variable.id: current_value(variable) for variable in self.variables})

    def flat(self, values: Mapping[int, Matrix | None]) -> Array:
        """Undo `values`, with NaN for the variables that are not given."""
        v = np.full(self.size, np.nan)
        for variable in self.variables:
            value = values.get(variable.id)
            if value is not None and variable.size:
                for unit, part in self._parts[variable.id]:
                    numbers = np.real(flatten(value, variable.shape) / unit)
                    v[part.index[part.scale > 0, 0]] = numbers[part.scale > 0]
        return v

    def mask(self, variables: list[cp.Variable]) -> Array:
        """Mark the entries of v that belong to the given variables."""
        mask = np.zeros(self.size, dtype=bool)
        for variable in variables:
            for _, part in self._parts[variable.id]:
                mask[part.index[part.scale != 0, 0]] = True
        return mask

    def values(self, v: Array) -> dict[int, Array]:
        """Return each variable's value at v, by its id."""
        return {
            variable.id: self.maps[variable.id](v).reshape(variable.shape, order="F")
            for variable in self.variables
        }

    def attributes(self) -> tuple[Array, Array, Array]:
        """Return the lower bounds, upper bounds and integer mask that the variables declare."""
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        integer = np.zeros(self.size, dtype=bool)
        for variable in self.variables:
            if not (variable.size and any(variable.attributes.values())):
                continue
            part = self._parts[variable.id][0][1]
            used = part.scale > 0
            low, high, whole = (array[used] for array in entry_attributes(variable))
            np.maximum.at(lower, part.index[used, 0], low)
            np.minimum.at(upper, part.index[used, 0], high)
            integer[part.index[used, 0][whole]] = True
        return lower, upper, integer


def current_value(variable: cp.Variable) -> Matrix | None:
    if not variable.attributes["sparsity"]:
        return variable.value
    with silenced():  # CVXPY discourages a dense read
        return variable.value


def stored_form(variable: cp.Variable, value: Array) -> Matrix:
    """Return a copy of `value` in the form that CVXPY's solvers leave in a variable."""
    return sp.diags_array(np.diag(value)) if variable.attributes["diag"] else value.copy()


def _pattern(variable: cp.Variable, imaginary: bool) -> tuple[Array, Array | None]:
    """Return a label and a factor for each entry of a variable's real or imaginary part.

    Entries with the same label share one number, which each multiplies by its factor: 1, -1 or 0.
    The factors are None if the variable has no structure.
    """
    labels = positions(variable.shape)
    attributes = variable.attributes
    scale = np.ones(variable.shape)
    if any(attributes[name] for name in _SYMMETRIC):
        mirror = labels.swapaxes(-1, -2)
        scale = np.sign(labels - mirror) * scale if imaginary else scale
        labels = np.minimum(labels, mirror)
    elif attributes["diag"]:
        scale = np.eye(variable.shape[0])
    elif attributes["sparsity"]:
        scale = np.zeros(variable.shape)
        scale[variable.sparse_idx] = 1
    else:
        return labels.ravel(order="F"), None
    return labels.ravel(order="F"), scale.ravel(order="F")


def entry_attributes(variable: cp.Variable) -> tuple[Array, Array, Array]:
    attributes = variable.attributes
    shape = variable.shape
    low, high = (
        flatten(constant_value(end) if isinstance(end, cp.Expression) else dense(end), shape)
        for end in variable.bounds or (-np.inf, np.inf)
    )
    boolean = np.zeros(shape or 1, dtype=bool)
    integer = np.zeros(shape or 1, dtype=bool)
    for mask, chosen in ((boolean, variable.boolean_idx), (integer, variable.integer_idx)):
        if len(chosen):
            mask[tuple(chosen)] = True
    boolean = boolean.ravel(order="F")
    integer = integer.ravel(order="F")
    low = np.where(boolean | bool(attributes["nonneg"] or attributes["pos"]), low.clip(0), low)
    high = np.where(boolean, np.minimum(high, 1), high)
    high = np.minimum(high, 0) if attributes["nonpos"] or attributes["neg"] else high
    return low, high, boolean | integer
