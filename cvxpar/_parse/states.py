"""Variables for the running sums of a problem.

Written out, cp.cumsum is a full triangle, whose size grows with the square of the horizon. With a
state s for the sum, it is one short row for each step: s[t] == s[t - 1] + change[t].
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.linalg import positions
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import is_affine, variable_atoms
from cvxpar._core.symbolic.kinds import Kind, kind_of

_LARGE_TRIANGLE = 5000  # nonzeros; a smaller one is quicker written out
_LARGE_TO_SEARCH = 50_000  # the same in a search, which must re-fit the states of every point


@dataclass(frozen=True, eq=False)
class State:
    """A State is a flat `variable` that its `constraint` ties to a running sum.

    Each of the `atoms` that spell that sum is read as the `substitute`.
    """

    atoms: list[cp.Expression]
    variable: cp.Variable
    constraint: cp.Constraint
    substitute: cp.Expression


def states_for(atoms: list[cp.Expression], is_convex: bool) -> list[State]:
    """Return a state for each long running sum among these atoms."""
    large = _LARGE_TRIANGLE if is_convex else _LARGE_TO_SEARCH
    sums = [atom for atom in atoms if kind_of(atom) is Kind.CUMSUM and _is_long(atom, large)]
    if not sums:
        return []
    arguments = (atom.args[0] for atom in atoms if isinstance(atom, ParAtom))
    under_pars = {id(atom) for atom in variable_atoms(arguments)}
    alike: dict[tuple[int, int | None], list[cp.Expression]] = {}
    for atom in sums:
        alike.setdefault((id(atom.args[0]), atom.axis), []).append(atom)
    return [_state(same, any(id(atom) in under_pars for atom in same)) for same in alike.values()]


def _is_long(atom: cp.Expression, large: int) -> bool:
    if not atom.ndim or atom.size * atom.shape[atom.axis or 0] < 2 * large:
        return False
    return is_affine(atom) and atom.is_real()


def _state(atoms: list[cp.Expression], is_under_par: bool) -> State:
    atom = atoms[0]
    places = np.moveaxis(positions(atom.shape), atom.axis or 0, 0)
    steps = (places[1:].ravel(), places[:-1].ravel())
    earlier = sp.csr_array((np.ones(steps[0].size), steps), (atom.size, atom.size))
    change = cp.reshape(atom.args[0], (atom.size,), order="C" if atom.axis is None else "F")
    variable = cp.Variable(atom.size)
    total = earlier @ variable + change
    # The user's own sum cannot be exactly on a level, so a PAR must not take it for a lone entry.
    substitute = cp.reshape(total if is_under_par else variable, atom.shape, order="F")
    return State(atoms, variable, variable == total, substitute)
