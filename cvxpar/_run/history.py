"""The record of each iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._run.clock import Clock, Stop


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


class History:
    """Hold a solve's iterations. `observer(record, v)` sees each, and may return True to stop."""

    def __init__(
        self,
        clock: Clock,
        max_iter: int | None = None,
        observer: Callable[[Record, Array], bool] | None = None,
    ) -> None:
        self.records: list[Record] = []
        self._clock = clock
        self._max_iter = max_iter
        self._observer = observer

    def __len__(self) -> int:
        return len(self.records)

    def add(
        self,
        v: Array,
        objective: float,
        quantization_rate: float,
        rounded_loss: float,
        primal_residual: float = np.nan,
        dual_residual: float = np.nan,
    ) -> None:
        residuals = (primal_residual, dual_residual)
        self.append(Record(0, objective, *residuals, quantization_rate, rounded_loss, 0.0), v)

    def append(self, record: Record, v: Array) -> None:
        """Number and time a record. Raises `Stop` if it is to be the last."""
        self.records.append(record._replace(iteration=len(self) + 1, time=self._clock.elapsed))
        if self._observer and self._observer(self.records[-1], v):
            raise Stop("stopped by the callback")
        if len(self) == self._max_iter:
            raise Stop("max_iter reached")

    def array(self, sign: float) -> np.recarray:
        rows = [record.in_users_sign(sign) for record in self.records]
        return np.array(rows, dtype=_HISTORY).view(np.recarray)
