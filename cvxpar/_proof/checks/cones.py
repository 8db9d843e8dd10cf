"""The dual cones of a standard form: how to get into them, and how to move about inside."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.standard_form import Dimensions

_LEAST_MARGIN = 1e-12  # lets a point on a cone's boundary still turn along it

# For each cone of a family, the nonzeros of a matrix: (entry of z, direction, coefficient).
Moves = tuple[Array, Array, Array]


class _Family(ABC):
    """Hold cones of one kind and size. Each row of an argument `z` belongs to one cone."""

    @abstractmethod
    def into_dual(self, z: Array) -> Array:
        """Return a point of the dual cone, which is z itself if z is in that cone."""

    @abstractmethod
    def moves(self, z: Array) -> Moves:
        """Return directions from z, each about as long as a step that stays in the dual cone."""

    def magnitudes(self, z: Array) -> Array:
        """Return the size against which each entry's rounding error is small. Its cone sets it."""
        return np.abs(z)

    def to_primal(self) -> Array | None:
        """Return the matrix that maps the dual cone onto the cone, or None if it is self-dual."""
        return None


class _Nonnegative(_Family):
    def into_dual(self, z: Array) -> Array:
        return np.maximum(z, 0)

    def moves(self, z: Array) -> Moves:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int), z


class _SecondOrder(_Family):
    def into_dual(self, z: Array) -> Array:
        return np.c_[np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1)), z[:, 1:]]

    def magnitudes(self, z: Array) -> Array:
        return np.broadcast_to(np.abs(z[:, :1]), z.shape)

    def moves(self, z: Array) -> Moves:
        every = np.arange(z.shape[1])
        tail = np.arange(1, z.shape[1])
        margin = z[:, 0] - np.linalg.norm(z[:, 1:], axis=1)
        turn = _tangent_length(margin, z[:, 0])
        data = np.c_[z, turn * z[:, 1:], turn * z[:, 0 * tail], margin]
        return np.r_[every, 0 * tail, tail, 0], np.r_[0 * every, tail, tail, z.shape[1]], data


class _Semidefinite(_Family):
    """Hold semidefinite cones as one triangle, with entries off the diagonal times sqrt(2)."""

    def __init__(self, side: int) -> None:
        self.i, self.j = np.tril_indices(side)
        self.place = np.zeros((side, side), dtype=int)
        self.place[self.i, self.j] = self.place[self.j, self.i] = np.arange(self.i.size)
        self.factor = np.where(self.i == self.j, 1, np.sqrt(2))

    def into_dual(self, z: Array) -> Array:
        values, vectors = np.linalg.eigh((z / self.factor)[:, self.place])
        lift = (vectors * np.maximum(-values, 0)[:, None, :]) @ vectors.swapaxes(1, 2)
        return z + lift[:, self.i, self.j] * self.factor

    def magnitudes(self, z: Array) -> Array:
        diagonal = np.sqrt(np.abs(z[:, np.diag(self.place)]))
        return diagonal[:, self.i] * diagonal[:, self.j]

    def moves(self, z: Array) -> Moves:
        """Return the directions D Z + Z D, for each symmetric unit matrix D."""
        Z = (z / self.factor)[:, self.place]
        entry = np.repeat(np.arange(self.i.size), len(self.place))
        i = self.i[entry]
        j = self.j[entry]
        k = np.tile(np.arange(len(self.place)), self.i.size)
        data = np.c_[Z[:, k, j], Z[:, i, k]] * np.tile(self.factor[entry], 2) / 2
        return np.tile(entry, 2), np.r_[self.place[i, k], self.place[k, j]], data


class _Exponential(_Family):
    """Hold exponential cones, whose dual is the closure of w >= -u exp(v / u - 1) with u < 0."""

    def _margins(self, z: Array) -> tuple[Array, Array]:
        """Return how far v can fall within the dual cone, and how far w can, each on its own."""
        u, v, w = z.T
        with np.errstate(all="ignore"):
            least_v = np.where(u < 0, u * (1 + np.log(w) - np.log(-u)), 0)
            least_w = np.where(u < 0, np.exp(v / u - 1 + np.log(-u)) + TINY, 0)  # no underflow
        return v - least_v, w - least_w

    def into_dual(self, z: Array) -> Array:
        u = np.minimum(z[:, 0], 0)
        w = np.maximum(z[:, 2], 0)
        v = np.where(u < 0, z[:, 1], np.maximum(z[:, 1], 0))
        v_lack, w_lack = -np.minimum(self._margins(np.c_[u, v, w]), 0)
        raises_v = v_lack < w_lack
        return np.c_[u, v + np.where(raises_v, v_lack, 0), w + np.where(raises_v, 0, w_lack)]

    def magnitudes(self, z: Array) -> Array:
        return np.abs(z) + np.abs(z[:, :1]) * [0, 1, 0]

    def moves(self, z: Array) -> Moves:
        u, _, w = z.T
        v_margin, w_margin = np.nan_to_num(self._margins(z), posinf=0, neginf=0)
        turn = _tangent_length(w_margin, w)
        depth = turn**2  # deep inside, each entry can move on its own
        data = np.c_[(1 - depth) * z, turn * np.c_[u, w], v_margin, w_margin, depth[:, 0] * u]
        return np.array([0, 1, 2, 1, 2, 1, 2, 0]), np.array([0, 0, 0, 1, 1, 2, 3, 4]), data

    def to_primal(self) -> Array:
        return np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])


class _Power(_Family):
    """Hold power cones, whose dual is prod((u / alpha) ** alpha) >= abs(w) with u >= 0."""

    def __init__(self, alpha: Array) -> None:
        self.alpha = alpha

    def _mean(self, u: Array) -> Array:
        return np.prod((u / self.alpha) ** self.alpha, axis=1)

    def into_dual(self, z: Array) -> Array:
        u = np.maximum(z[:, :-1], 0)
        return np.c_[u, np.clip(z[:, -1], -self._mean(u), self._mean(u))]

    def magnitudes(self, z: Array) -> Array:
        return np.c_[np.abs(z[:, :-1]), self._mean(np.abs(z[:, :-1]))]

    def moves(self, z: Array) -> Moves:
        u = z[:, :-1]
        w = z[:, -1:]
        every = np.arange(z.shape[1])
        margin = self._mean(u) - np.abs(w[:, 0])
        data = np.c_[_tangent_length(margin, self._mean(u)) * np.c_[u, self.alpha * w], margin, z]
        entries = np.r_[every[:-1], 0 * every + every[-1], every]
        return entries, np.r_[every[:-1], every, 0 * every + every.size], data

    def to_primal(self) -> Array:
        return np.diag(np.r_[1 / self.alpha, 1])


def _tangent_length(margin: Array, size: Array) -> Array:
    """Return the relative step along a curved boundary that uses up the margin, as a column."""
    return np.sqrt(np.clip(margin / (size + TINY), _LEAST_MARGIN, 1))[:, None]


class Cones:
    """Hold the product of a standard form's cones. The dual of the zero cone is everything."""

    def __init__(self, dims: Dimensions) -> None:
        self.free = dims.zero
        starts: dict[tuple, list[int]] = {}
        self.size = dims.zero + dims.nonneg
        for key, size in _nonlinear(dims):
            starts.setdefault((*key, size), []).append(self.size)
            self.size += size
        self._families: list[tuple[_Family, Array]] = [
            (_Nonnegative(), dims.zero + np.arange(dims.nonneg)[:, None])
        ]
        for (family, *arguments, size), first in starts.items():
            made = family(*(np.array(a) if isinstance(a, tuple) else a for a in arguments))
            self._families.append((made, np.add.outer(first, np.arange(size))))

    def into_dual(self, z: Array) -> Array:
        z = z.copy()
        for family, rows in self._families:
            z[rows] = family.into_dual(z[rows])
        return z

    def magnitudes(self, z: Array) -> Array:
        sizes = np.abs(z)
        for family, rows in self._families:
            sizes[rows] = family.magnitudes(z[rows])
        return sizes

    def moves(self, z: Array) -> Matrix:
        """Return the directions of `_Family.moves` as a matrix's columns, the zero cone aside."""
        blocks = []
        for family, rows in self._families:
            entry, direction, data = family.moves(z[rows])
            count = direction.max() + 1
            columns = np.add.outer(count * np.arange(len(rows)), direction)
            places = (rows[:, entry].ravel(), columns.ravel())
            blocks.append(sp.csc_array((data.ravel(), places), (self.size, count * len(rows))))
        return sp.hstack(blocks, format="csc")

    def dual_to_primal(self) -> Matrix:
        """Return the linear map that takes the dual cones onto the cones themselves."""
        entries = sp.lil_array((self.size, self.size))
        for family, rows in self._families:
            block = family.to_primal()
            if block is None:
                entries[rows.ravel(), rows.ravel()] = 1
            else:
                for at in rows:
                    entries[np.ix_(at, at)] = block
        return sp.csc_array(entries)


def _nonlinear(dims: Dimensions) -> Iterator[tuple[tuple, int]]:
    """Yield ((family, *its arguments), size) for each cone after the linear ones."""
    yield from (((_SecondOrder,), size) for size in dims.soc)
    yield from (((_Semidefinite, side), side * (side + 1) // 2) for side in dims.psd)
    yield from (((_Exponential,), 3) for _ in range(dims.exp))
    yield from (((_Power, (alpha, 1 - alpha)), 3) for alpha in dims.p3d)
    yield from (((_Power, tuple(alpha)), len(alpha) + 1) for alpha in dims.pnd)
