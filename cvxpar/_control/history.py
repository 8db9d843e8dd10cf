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


_HISTORY = np.dtype([(name, int if name == "iteration" else float) for name in Record._fields])


def history_of(records: list[Record], sign: float) -> np.recarray:
    history = np.array(records, dtype=_HISTORY).view(np.recarray)
    history.objective *= sign
    history.rounded_loss *= sign
    return history
