"""Steps and offsets whose grids span given values."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.units import typical

LEAST_SHARE = 1e-4  # of a step: how far one fit may shrink it, which keeps it above 0


def is_chosen(model: Model) -> Array:
    """Which entries are steps or offsets."""
    mask = np.zeros(model.size, dtype=bool)
    for term in model.learned:
        mask[term.step] = mask[term.step if term.offset is None else term.offset] = True
    return mask


class Spans:
    """The least steps that reach all the entries of v, with half a gap to spare at each end."""

    def __init__(self, model: Model, v: Array) -> None:
        self.model, self.v, size = model, v, model.size
        self.is_step, self.is_offset = np.zeros((2, size), dtype=bool)
        low, high, self.steps = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size)
        for term in model.learned:
            self.is_step[term.step] = True
            if term.offset is not None:
                self.is_offset[term.offset] = True
                np.minimum.at(low, term.offset, v[term.column] + term.shift)
                np.maximum.at(high, term.offset, v[term.column] + term.shift)
        self.middles = np.zeros(size)
        self.middles[self.is_offset] = (low[self.is_offset] + high[self.is_offset]) / 2
        self.middles = np.clip(self.middles, *model.box)
        for term in model.learned:
            x, (first, last) = v[term.column] + term.shift, term.par.levels.T[[0, -1]]
            spare = (last - first) / max(term.par.levels.shape[-1] - 1, 1) / 2
            if term.offset is None:
                reach = np.where(x > 0, (last + spare) * (last > 0), (spare - first) * (first < 0))
            else:
                x, reach = x - self.middles[term.offset], (last - first) / 2 + spare + 0 * x
            need = np.divide(np.abs(x), reach * term.scale, out=np.zeros(x.size), where=reach > 0)
            np.maximum.at(self.steps, term.step, need)
        self.steps[self.is_step & (self.steps == 0)] = typical(self.steps)

    def scaled(self, factor: float) -> Array:
        """v with the steps times `factor`, and offsets that centre the grids, within bounds."""
        v, box = self.v.copy(), self.model.box
        v[self.is_step] = np.clip(factor * self.steps, *box)[self.is_step]
        for term in self.model.learned:
            if term.offset is not None:
                middle = term.par.levels.T[[0, -1]].mean(axis=0) * term.scale * v[term.step]
                v[term.offset] = self.middles[term.offset] - middle
        v[self.is_offset] = np.clip(v, *box)[self.is_offset]
        return v
