"""What a conic solver's iterate proves.

For any x0, and any z in the dual cone, every feasible x has

    x'Px / 2 + q'x >= -x0'P x0 / 2 - b'z + r'x,  where r = P x0 + q + A'z.

The residual r is charged against the bounds on x. Where there is none, r must be rounding error.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.precision import DECISIVE, EPS
from cvxpar._core.model.standard_form import ConicWitness, StandardForm
from cvxpar._proof.checks.cones import Cones

NEGLIGIBLE = 1e-13  # a residual that a change of this share in each coefficient would remove
_GROWTH = 1e4  # how far a dual point may outgrow the objective's gradient
RADIUS = 30  # times the solver's own x, at which a residual is charged if nothing bounds x
_DOUBT = 1e-3  # of a witness's own gap, given up because its x may be far from the optimum
_SEMIDEFINITE_ERROR = 1e-7  # of the dual objective's terms: what a solver reaches on these cones


@dataclass(frozen=True, eq=False)
class ConeSystem:
    """Hold the equations free @ x + conic @ z + constant = 0, for any x and z in the dual cones."""

    free: Matrix
    conic: Matrix
    constant: Array
    cones: Cones

    def residual(self, x: Array, z: Array) -> Array:
        return self.free @ x + self.conic @ z + self.constant

    def size(self, x: Array, z: Array, limit: float = np.inf) -> Array:
        """Return the size of each equation's terms, with each entry of z capped at `limit`."""
        z = np.minimum(self.cones.magnitudes(z), limit)
        return abs(self.free) @ np.abs(x) + abs(self.conic) @ z + np.abs(self.constant)

    def take(self, rows: Array) -> "ConeSystem":
        free, conic = (sp.csr_array(matrix)[rows] for matrix in (self.free, self.conic))
        return replace(self, free=free, conic=conic, constant=self.constant[rows])


def dual_system(form: StandardForm) -> ConeSystem:
    return ConeSystem(form.P, form.A.T, form.q, Cones(form.cones))


def ray_system(form: StandardForm) -> ConeSystem:
    """Return the equations of a ray: P x = 0, and the slack -A x stays in the cones.

    The slack is written as a linear map of a point z of the dual cones.
    """
    cones = Cones(form.cones)
    size = form.q.size
    conic = sp.vstack([cones.dual_to_primal(), sp.csr_array((size, cones.size))])
    return ConeSystem(sp.vstack([form.A, form.P]), conic, np.zeros(cones.size + size), cones)


def dual_value(witness: ConicWitness) -> tuple[float, float]:
    """Return a lower bound on the form's optimum, and the size of the terms that sum to it."""
    form = witness.form
    x = witness.x
    system = dual_system(form)
    if not (np.isfinite(x).all() and np.isfinite(witness.z).all()):
        return -np.inf, 0.0
    void = np.isinf(form.b)  # rows that always hold
    z = np.where(void, 0.0, system.cones.into_dual(witness.z))
    quadratic = x * (form.P @ x) / 2
    terms = np.r_[-quadratic, -form.b[~void] * z[~void], _charges(form, system, x, z), form.offset]
    value = terms.sum()
    total = np.abs(terms).sum()
    value -= _DOUBT * max(quadratic.sum() + form.q @ x + form.offset - value, 0)
    return (float(value - EPS * total), float(total)) if np.isfinite(value) else (-np.inf, 0.0)


def _charges(form: StandardForm, system: ConeSystem, x: Array, z: Array) -> Array:
    """Return the least that each term of r'x can be, or -inf where nothing limits it."""
    residual = system.residual(x, z)
    rounding = EPS * system.size(x, z)
    end = np.where(residual > 0, form.lower, form.upper)
    against_bounds = np.multiply(residual, end, out=np.zeros(x.size), where=residual != 0)
    # Where rounding hides the residual's sign, a bound on one side is no help.
    against_bounds[(np.abs(residual) <= rounding) & np.isinf(form.upper - form.lower)] = -np.inf
    # A dual point can grow until any residual looks small beside it, as it does where the
    # objective falls without a ray. So its size counts only up to a limit set by the objective.
    limit = _GROWTH * np.abs(np.r_[form.q, form.P @ x]).max() or np.inf
    error = np.abs(residual) + rounding
    is_noise = error <= NEGLIGIBLE * system.size(x, z, limit)
    as_noise = np.where(is_noise, -error * RADIUS * np.abs(x), -np.inf)
    return np.maximum(against_bounds, as_noise)


def semidefinite_value(witness: ConicWitness) -> float:
    """Return a bound that forgives a residual at the solver's accuracy.

    It is for semidefinite programs alone, whose dual cones often hold no exact solution near the
    solver's. The residual is charged at several times the size of the solver's own x, and there is
    no bound unless that charge is small.
    """
    form = witness.form
    x = witness.x
    system = dual_system(form)
    if not form.cones.psd:
        return -np.inf
    radius = RADIUS * np.abs(x) + np.abs(x).mean()
    lower = np.maximum(form.lower, -radius)
    upper = np.minimum(form.upper, radius)
    near = replace(form, lower=lower, upper=upper)
    value, total = dual_value(replace(witness, form=near))
    charge = np.abs(system.residual(x, system.cones.into_dual(witness.z))) @ radius
    return value if charge <= _SEMIDEFINITE_ERROR * total else -np.inf


def proves_infeasible(witness: ConicWitness) -> bool:
    """Say whether z is a Farkas ray, which bounds the objective 0 below by a positive number."""
    form = witness.form
    value, size = dual_value(replace(witness, form=form.without_objective()))
    # Along a curved cone, a residual that is forgiven can be worth its square root.
    curved = slice(form.cones.zero + form.cones.nonneg, None)
    bend = Cones(form.cones).magnitudes(witness.z)[curved] @ np.abs(form.b[curved])
    return bool(value > DECISIVE * size + np.sqrt(NEGLIGIBLE) * bend)


def proves_descent(form: StandardForm, x: Array, z: Array) -> bool:
    """Say whether the objective is unbounded below along x, from any feasible point."""
    system = ray_system(form)
    z = system.cones.into_dual(z)
    residual = system.residual(x, z)
    size = system.size(x, z)
    void = np.r_[np.isinf(form.b), np.zeros(x.size, dtype=bool)]
    holds = void | (np.abs(residual) <= NEGLIGIBLE * size)
    return bool(holds.all() and -form.q @ x > DECISIVE * np.abs(form.q) @ np.abs(x))
