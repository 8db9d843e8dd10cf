"""A program as conic solvers take it, and what they give back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix


@dataclass(frozen=True)
class Dimensions:
    """List the cones, in the order of their rows. A power cone is given by its exponents."""

    zero: int = 0
    nonneg: int = 0
    soc: list[int] = field(default_factory=list)
    psd: list[int] = field(default_factory=list)
    exp: int = 0
    p3d: list[float] = field(default_factory=list)
    pnd: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise x'Px / 2 + q'x + offset, where b - Ax is in the cones and x within its bounds."""

    P: Matrix
    q: Array
    offset: float
    A: Matrix
    b: Array
    cones: Dimensions
    lower: Array
    upper: Array
    integer: Array
    start: tuple[Array, Array] | None = None  # some columns, and their values at a known point
    exclusive: tuple[Array, Array] | None = None  # pairs of columns, of which one must be 0

    @staticmethod
    def of(data: dict[str, Any], offset: float) -> StandardForm:
        """Build the form from CVXPY's problem data for a conic solver."""
        size = data["c"].size
        dims = data["dims"]
        lower, upper = (
            np.full(size, default) if data.get(key) is None else np.array(data[key], dtype=float)
            for key, default in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        boolean = list(data.get("bool_vars_idx", ()))
        integer = np.zeros(size, dtype=bool)
        lower[boolean] = lower[boolean].clip(0)
        upper[boolean] = upper[boolean].clip(None, 1)
        integer[[*boolean, *data.get("int_vars_idx", ())]] = True
        P = sp.csc_array(data.get("P", (size, size)))
        A = sp.csc_array(data["A"])
        cones = Dimensions(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d, dims.pnd)
        return StandardForm(P, data["c"], offset, A, data["b"], cones, lower, upper, integer)

    def without_objective(self) -> StandardForm:
        return replace(self, P=sp.csc_array(self.P.shape), q=np.zeros(self.q.size), offset=0.0)


@dataclass(frozen=True, eq=False)
class ConicWitness:
    """Hold a solver's iterate: x, the slack s and the dual point z. Nothing about it is trusted."""

    form: StandardForm
    x: Array
    s: Array
    z: Array


@dataclass(frozen=True)
class TreeSearch:
    """Record how branch and bound ended.

    `bound` is the solver's own, and infinite if it has none.
    """

    x: Array | None
    bound: float
    status: str

    @property
    def is_finished(self) -> bool:
        return self.status in ("optimal", "gaplimit", "infeasible")

    @property
    def may_be_unbounded(self) -> bool:
        return "unbounded" in self.status or self.status == "inforunbd"
