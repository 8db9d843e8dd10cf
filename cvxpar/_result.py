"""What the entry points return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, overload

import cvxpy as cp
import numpy as np

from cvxpar._core.base import plots
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.inputs import check_choice
from cvxpar._proof.certificate import Certificate
from cvxpar._proof.judge import Status
from cvxpar._run.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MethodName = Literal["conic", "newton", "admm", "pg", "apg", "global", "search"]


def _lookup(values: dict[int, Array], names: dict[int, str], variable: cp.Variable) -> Array:
    """Find a variable's value. Ids repeat across processes, so its name and shape must match."""
    if not isinstance(variable, cp.Variable):
        raise TypeError(f"Index with a cp.Variable of the problem, not {type(variable).__name__}.")
    if variable.id not in values:
        raise KeyError(f"{variable.name()} has no value here: no point, or another problem's.")
    value = values[variable.id]
    name = names.get(variable.id, variable.name())
    if (name, value.shape) != (variable.name(), variable.shape):
        raise KeyError(
            f"{variable.name()} of shape {variable.shape} has no value here: its id belongs to "
            f"{name} of shape {value.shape}. Pickle the variables together with the result."
        )
    return value.copy()


def _restore(item: Iterate | Result, state: dict[str, Any]) -> None:
    """Restore a pickle. Older ones hold no names, and no trace."""
    added: dict[str, Any] = {"_names": {}} | (
        {"trace": Trace()} if isinstance(item, Result) else {}
    )
    vars(item).update(added | state)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A callback receives this: one row of the history, and ``iterate[x]`` for a variable."""

    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    quantization_rate: float
    rounded_loss: float
    time: float
    _values: dict[int, Array] = field(repr=False)
    _names: dict[int, str] = field(repr=False)

    __setstate__ = _restore

    def __getitem__(self, variable: cp.Variable) -> Array:
        return _lookup(self._values, self._names, variable)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Hold the outcome of a solve. ``result[x]`` is the value that it gave the variable `x`.

    Attributes
    ----------
    status
        "optimal", "stationary", "feasible", "limit", "infeasible" or "unbounded".
    value, lower_bound, gap
        As in the `certificate`.
    quantization_rate
        Of the arguments of PARs that have levels, the share that lie on one; NaN if there are none.
    certificate
        What is proved about the point.
    method
        The method that ran.
    history
        A record array with a row for each iteration: `iteration`, `objective`, `primal_residual`,
        `dual_residual`, `quantization_rate`, `rounded_loss` and `time`.
    message
        Why the solve stopped short, or advice on the levels; often empty.
    trace
        A sequence with an item for each step that ran or declined, in the order in which they
        ended: `step`, `outcome`, `seconds`, and the best `value` and `lower_bound` after it. It
        prints as a table.
    conflict
        For "infeasible", the names of constraints, bounds and PARs that cannot hold together, such
        as ``"constraints[2]"``.
    """

    status: Status
    quantization_rate: float
    certificate: Certificate
    method: MethodName
    history: np.recarray
    message: str
    trace: Trace
    _values: dict[int, Array]
    _levels: Array
    _names: dict[int, str]
    conflict: tuple[str, ...] = ()

    __setstate__ = _restore

    @property
    def value(self) -> float:
        return self.certificate.value

    @property
    def lower_bound(self) -> float:
        return self.certificate.lower_bound

    @property
    def gap(self) -> float:
        return self.certificate.gap

    @property
    def iterations(self) -> int:
        return len(self.history)

    def __getitem__(self, variable: cp.Variable) -> Array:
        return _lookup(self._values, self._names, variable)

    def plot(
        self,
        kind: Literal["solution", "certificate", "history"] = "solution",
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Draw the "solution", the "certificate" or the "history". Needs the extra ``plot``.

        The history takes ``optimum=``, an exact value to measure against, ``field=``, the column
        to draw, and ``label=``.
        """
        check_choice(kind, ("solution", "certificate", "history"), "kind")
        if kind == "history":
            return plots.plot_history(self.history, self.method, ax, **options)
        table = self.certificate.table
        if not len(table):
            raise ValueError(
                f"This result has no PAR arguments to draw; its status is {self.status}."
            )
        table = np.sort(table, order=["value", "negative_gradient"]).view(np.recarray)
        if kind == "solution":
            return plots.plot_solution(table, self._levels, ax, **options)
        return plots.plot_certificate(table, ax, **options)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.10g}, gap={self.gap:.1e}, "
            f"quantization_rate={self.quantization_rate:.4g}, method={self.method!r})"
        )

    def __str__(self) -> str:
        lines: dict[str, str] = {"status": self.status}
        if self._values:
            table = self.certificate.table
            size = abs(self.value)
            relative = f"  ({self.gap / size:.1e} relative)" if 0 < size < np.inf else ""
            lines["objective"] = f"{self.value:.10g}"
            lines["bound"] = f"{self.lower_bound:.10g}  ({self.certificate.bound_source})"
            lines["gap"] = f"{self.gap:.1e}{relative}"
            if not np.isnan(self.quantization_rate):
                share = f"{self.quantization_rate:.1%}"
                on = table.on_level.sum()
                count = round(on / self.quantization_rate) if on else len(table)
                lines["on levels"] = f"{share}  ({on} of {count} entries)"
        noun = "iteration" if self.iterations == 1 else "iterations"
        lines["method"] = f"{self.method}, {self.iterations} {noun}"
        lines["note"] = self.message
        return "\n".join(f"{name:<11}{text}" for name, text in lines.items() if text)


class Path(Sequence[Result]):
    """Hold the results of `cvxpar.path`, one for each of the parameter's `values`."""

    def __init__(self, name: str, values: list[Any], results: list[Result]) -> None:
        self._name = name
        self._results = results
        self.values = np.array(values)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Path: ...
    def __getitem__(self, index: int | slice) -> Result | Path:
        if isinstance(index, slice):
            return Path(self._name, list(self.values[index]), self._results[index])
        return self._results[index]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each PAR argument against the parameter. Needs the extra ``plot``."""
        solved = [i for i, result in enumerate(self) if len(result.certificate.table)]
        if not solved:
            raise ValueError("This path has no point with PAR arguments to draw.")
        x = self.values[solved]
        name = self._name
        if x.ndim > 1:
            x = np.array(solved)
            name = f"step of {name}"
        values = np.array([self[i].certificate.table.value for i in solved])
        return plots.plot_path(x, name, values, self[solved[0]]._levels, ax)

    def __repr__(self) -> str:
        return f"Path({len(self)} values of {self._name})"
