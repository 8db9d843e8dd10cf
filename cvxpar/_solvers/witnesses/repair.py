"""Bringing a solver's residuals, about 1e-10, down to rounding error, so that a check can pass.

Nothing here is trusted: the result is a witness like any other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import scaled
from cvxpar._core.base.precision import ROUNDING, TINY
from cvxpar._core.model.standard_form import ConicWitness
from cvxpar._proof.checks.conic import NEGLIGIBLE, RADIUS, ConeSystem, dual_system, dual_value
from cvxpar._run.clock import Clock

_STEPS = 8
_DAMPING = 1e-13  # singular values below this are left alone
_DIVERGED = 1e4  # residuals that grow this much show that no solution is near
_VANISHED = 1e-6  # an entry that a step shrinks to this share of itself was meant to be 0
_CHEAP_CHARGE = 1e-11  # of the dual objective: a charge too small to be worth repairing


def repaired(system: ConeSystem, x: Array, z: Array, clock: Clock) -> tuple[Array, Array]:
    """Shrink the system's residual by Gauss-Newton steps on (x, z).

    Each step changes each entry in proportion to its size.
    """
    cones = system.cones
    z = cones.into_dual(z)
    first = None
    last = np.inf
    for _ in range(_STEPS):
        residual = system.residual(x, z)
        size = system.size(x, z)
        if not np.isfinite(size).all() or clock.seconds_left <= 0:
            break
        error = np.max(np.abs(residual) / (size + TINY), initial=0)
        if error <= ROUNDING or last / 4 < error <= NEGLIGIBLE / 2:
            break
        last = error
        first = first or np.abs(residual).max()
        if np.abs(residual).max() > _DIVERGED * first:
            break
        # An entry with no sign to keep may also grow from near 0, by up to the largest residual.
        radius = np.abs(residual).max()
        unsigned = np.abs(z[: cones.free])
        x_moves = sp.diags_array(np.abs(x) + radius * (x != 0))
        free_moves = sp.diags_array(unsigned + radius * (unsigned != 0), shape=(z.size, cones.free))
        z_moves = sp.hstack([free_moves, cones.moves(z)], format="csc")
        matrix = sp.hstack([system.free @ x_moves, system.conic @ z_moves], format="csr")
        step = _least_norm(matrix, -residual)
        x = _stepped(x, x_moves @ step[: x.size])
        z = cones.into_dual(_stepped(z, z_moves @ step[x.size :]))
    return x, z


def _stepped(values: Array, step: Array) -> Array:
    return np.where(np.abs(values + step) <= _VANISHED * np.abs(values), 0.0, values + step)


def _least_norm(matrix: Matrix, rhs: Array) -> Array:
    """Return the shortest solution of matrix @ step = rhs.

    It comes from a sparse factor of the augmented system, so the matrix is never squared.
    """
    size = abs(matrix).sum(axis=1)
    scale = np.divide(1, size, out=np.zeros(size.size), where=size > TINY)
    matrix = scaled(matrix, scale)
    rhs = scale * rhs
    height, width = matrix.shape
    blocks = [
        [_DAMPING * sp.eye_array(width), matrix.T],
        [matrix, -_DAMPING * sp.eye_array(height)],
    ]
    step = np.zeros(width)
    try:
        factor = splu(sp.block_array(blocks, format="csc"))
    except RuntimeError:
        return step
    for _ in range(3):
        step += factor.solve(np.r_[np.zeros(width), rhs - matrix @ step])[:width]
    return step


def checked_bound(witness: ConicWitness | None, clock: Clock) -> float:
    """Return a lower bound on the optimum of the witness's program, or -inf if it proves none."""
    if witness is None:
        return -np.inf
    best = -np.inf
    for each in improved(witness, clock):
        best = max(best, dual_value(each)[0])
        if best > -np.inf and not _costly(each).any():
            break
    return best


def improved(witness: ConicWitness, clock: Clock) -> Iterator[ConicWitness]:
    """Yield the witness as it is, then repaired where its residual costs much, then everywhere."""
    yield witness
    form = witness.form
    bounded = np.isfinite(form.lower) & np.isfinite(form.upper)
    chosen = ~bounded | _costly(witness)
    stages = [chosen]
    if not chosen.all():
        stages.append(np.ones_like(chosen))
    for rows in stages:
        system = dual_system(form).take(np.flatnonzero(rows))
        x, z = repaired(system, witness.x, np.where(np.isinf(form.b), 0, witness.z), clock)
        yield replace(witness, x=x, z=z)


def _costly(witness: ConicWitness) -> Array:
    """Mark the entries whose residual, charged against their bounds, would show in the bound."""
    form = witness.form
    x = witness.x
    system = dual_system(form)
    residual = system.residual(x, witness.z)
    size = system.size(x, witness.z)
    distance = np.abs(np.where(residual > 0, form.lower, form.upper) - x)
    noise = np.abs(residual) <= NEGLIGIBLE * size
    distance[noise] = np.minimum(distance, RADIUS * np.abs(x))[noise]
    charge = np.multiply(np.abs(residual), distance, out=np.zeros(x.size), where=residual != 0)
    return charge > _CHEAP_CHARGE * abs(form.q @ x + x @ (form.P @ x) / 2 + form.offset)
