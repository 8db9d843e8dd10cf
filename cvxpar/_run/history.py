"""The record of each iteration."""

from typing import NamedTuple

import numpy as np


class Record(NamedTuple):
    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    quantization_rate: float
    rounded_loss: float
    time: float

    def in_users_sign(self, sign: float) -> "Record":
        return self._replace(objective=sign * self.objective, rounded_loss=sign * self.rounded_loss)


_HISTORY = np.dtype([(name, int if name == "iteration" else float) for name in Record._fields])


def history_of(records: list[Record], sign: float) -> np.recarray:
    return np.array([r.in_users_sign(sign) for r in records], dtype=_HISTORY).view(np.recarray)
