"""What the entry points return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal, overload

import cvxpy as cp
import numpy as np

from cvxpar._core.base import html, plots
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.inputs import check_choice
from cvxpar._proof.certificate import Certificate
from cvxpar._proof.judge import Status
from cvxpar._run.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ENTRIES = 8  # of a variable, in a table
_MAX_STEPS = 20  # of a path, in a table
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


def _brief(values: Array) -> str:
    """Show the first few entries of an array, row by row."""
    shown = [f"{each:.4g}" for each in np.ravel(values)[:_MAX_ENTRIES]]
    return ", ".join(shown + ["..."] * (values.size > _MAX_ENTRIES))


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
    """The outcome of `solve` or `quantize`. ``result[x]`` is the value that it gave a variable.

    Attributes
    ----------
    status : str
        "optimal", "stationary", "feasible", "limit", "infeasible" or "unbounded". It comes from the
        certificate.
    quantization_rate : float
        Of the arguments of PARs that have levels, the share that lie on one; NaN if there are none.
    certificate : Certificate
        What is proved about the point.
    method : str
        The method that ran. The entry point accepts it as its `method`.
    history : numpy.recarray
        A row for each iteration: `iteration`, `objective`, `primal_residual`, `dual_residual`,
        `quantization_rate`, `rounded_loss` and `time`.
    message : str
        Why the solve stopped short or is infeasible, or advice on the levels. It is often empty.
    trace : sequence
        An item for each step that ran or declined, in the order in which they ended: `step`,
        `outcome`, `seconds`, and the best `value` and `lower_bound` after it. It prints as a table.
    conflict : tuple of str
        For "infeasible", the names of constraints, bounds and PARs that cannot hold together, such
        as ``"constraints[2]"``.

    Notes
    -----
    ``result[x]`` raises KeyError unless the id, name and shape of `x` are those of a solved
    variable. CVXPY's ids start again in each process, so pickle the variables with the result.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(3)
    >>> misfit = cp.sum_squares(x - np.array([0.1, 0.75, 1.5])) / 2
    >>> problem = cp.Problem(cp.Minimize(misfit + 0.5 * cvxpar.convex([-1, 0, 1, 2])(x)))
    >>> result = cvxpar.solve(problem)
    >>> round(result.value, 6), result.gap < 1e-9
    (0.53625, True)
    >>> result[x].round(9)
    array([0. , 0.5, 1. ])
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
        """The objective at the point, in your own sign."""
        return self.certificate.value

    @property
    def lower_bound(self) -> float:
        """A value that no feasible point beats. Under ``cp.Maximize`` it is an upper bound."""
        return self.certificate.lower_bound

    @property
    def gap(self) -> float:
        """The distance from `lower_bound` to `value`."""
        return self.certificate.gap

    @property
    def iterations(self) -> int:
        """The number of rows in `history`."""
        return len(self.history)

    def __getitem__(self, variable: cp.Variable) -> Array:
        return _lookup(self._values, self._names, variable)

    def plot(
        self,
        kind: Literal["solution", "certificate", "history"] = "solution",
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Draw the solution, its certificate, or the course of the solve.

        Parameters
        ----------
        kind : str
            "solution" draws each PAR argument once, in order of value. "certificate" draws each
            one's negative gradient in the band that its PAR can balance. "history" draws the
            objective at each iteration; for a search, it draws the best value and the bound against
            time.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **options
            For "history": `label` for the legend, `field` for another column of `history`, and
            `optimum`, a number or a Result from which to measure the distance.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ValueError
            If the kind is unknown, or the result has nothing of that kind to draw.
        ImportError
            If matplotlib, from the extra ``plot``, is missing.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import numpy as np
        >>> import cvxpar
        >>> x = cp.Variable(3)
        >>> misfit = cp.sum_squares(x - np.array([0.1, 0.75, 1.5])) / 2
        >>> problem = cp.Problem(cp.Minimize(misfit + 0.5 * cvxpar.convex([-1, 0, 1, 2])(x)))
        >>> cvxpar.solve(problem).plot("certificate").get_ylabel()
        'negative gradient'
        """
        check_choice(kind, ("solution", "certificate", "history"), "kind")
        if kind == "history":
            is_search = self.method in ("search", "global") and self.trace
            if is_search and options.keys() <= {"label"}:
                return plots.plot_closing(*self._progress(), ax, **options)
            return plots.plot_history(self.history, self.method, ax, **options)
        table, has_levels = self._entries(once=kind == "solution")
        if not len(table):
            raise ValueError(
                f"This result has no PAR arguments to draw; its status is {self.status}."
            )
        order = np.lexsort([table.negative_gradient, table.value])
        if kind == "solution":
            return plots.plot_solution(table[order], has_levels[order], self._levels, ax, **options)
        return plots.plot_certificate(table[order], has_levels[order], ax, **options)

    def _entries(self, once: bool) -> tuple[Any, Array]:
        """Return the certificate's rows, each entry only `once` if so, and which have levels."""
        table, rows = self.certificate.table, self.certificate._rows
        if rows is None:
            return table, np.full(len(table), self._levels.size > 0)
        kept = rows.distinct() if once else slice(None)
        return table[kept], rows.has_levels[kept]

    def _progress(self) -> tuple[Array, Array]:
        """Return the best value and the bound after each step, beside the seconds until then."""
        seconds, values, bounds = np.array([item[2:] for item in self.trace]).T
        seconds = np.cumsum(seconds)
        return np.column_stack([seconds, values]), np.column_stack([seconds, bounds])

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.10g}, gap={self.gap:.1e}, "
            f"quantization_rate={self.quantization_rate:.4g}, method={self.method!r})"
        )

    def _summary(self) -> dict[str, str]:
        lines: dict[str, str] = {"status": self.status}
        if self._values:
            table = self.certificate.table
            size = abs(self.value)
            relative = f"  ({self.gap / size:.1e} relative)" if 0 < size < np.inf else ""
            lines["objective"] = f"{self.value:.10g}"
            lines["bound"] = f"{self.lower_bound:.10g}  ({self.certificate.bound_source})"
            if self.certificate.feasible:
                lines["gap"] = f"{self.gap:.1e}{relative}"
            else:
                worst = "".join(f": {each}" for each in self.certificate.violations[:1])
                lines["point"] = f"not feasible{worst}"
            if not np.isnan(self.quantization_rate):
                share = f"{self.quantization_rate:.1%}"
                on = table.on_level.sum()
                count = (
                    round(on / self.quantization_rate) if on else self._entries(once=False)[1].sum()
                )
                lines["on levels"] = f"{share}  ({on} of {count} entries)"
        noun = "iteration" if self.iterations == 1 else "iterations"
        lines["method"] = f"{self.method}, {self.iterations} {noun}"
        lines["note"] = self.message
        return {name: text for name, text in lines.items() if text}

    def __str__(self) -> str:
        return "\n".join(f"{name:<11}{text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        values = islice(self._values.items(), html.MAX_ROWS)
        rows = [(self._names.get(key, f"var{key}"), x.shape, _brief(x)) for key, x in values]
        header = ("variable", "shape", "value")
        variables = html.table(rows, header, len(self._values) - len(rows)) if rows else ""
        return html.table(self._summary().items()) + variables


class Path(Sequence[Result]):
    """A sequence of results from `path`, one for each value of the Parameter. It prints as a table.

    Attributes
    ----------
    values : numpy.ndarray
        The Parameter's values, in the order in which they were solved.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x, lam = cp.Variable(2), cp.Parameter(nonneg=True, name="lam")
    >>> misfit = cp.sum_squares(x - np.array([0.4, 1.7])) / 2
    >>> problem = cp.Problem(cp.Minimize(misfit + lam * cvxpar.convex([0, 1, 2])(x)))
    >>> path = cvxpar.path(problem, lam, [0.1, 0.6, 1])
    >>> path.values
    array([0.1, 0.6, 1. ])
    >>> path[-1][x]
    array([0., 1.])
    """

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
        """Draw each PAR argument against the Parameter.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ValueError
            If no result has a point with PAR arguments.
        ImportError
            If matplotlib, from the extra ``plot``, is missing.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import numpy as np
        >>> import cvxpar
        >>> x, lam = cp.Variable(2), cp.Parameter(nonneg=True, name="lam")
        >>> misfit = cp.sum_squares(x - np.array([0.4, 1.7])) / 2
        >>> problem = cp.Problem(cp.Minimize(misfit + lam * cvxpar.convex([0, 1, 2])(x)))
        >>> path = cvxpar.path(problem, lam, [0.1, 0.6, 1])
        >>> path.plot().get_xlabel()
        'lam'
        """
        solved = [i for i, result in enumerate(self) if len(result.certificate.table)]
        if not solved:
            raise ValueError("This path has no point with PAR arguments to draw.")
        x = self.values[solved]
        name = self._name
        if x.ndim > 1:
            x = np.array(solved)
            name = f"step of {name}"
        values = np.array([self[i]._entries(once=True)[0].value for i in solved])
        return plots.plot_path(x, name, values, self[solved[0]]._levels, ax)

    def _table(self, variables: int) -> tuple[list[str], list[list[str]]]:
        """Return a header, and rows for evenly spaced results, with so many variables' values."""
        names = dict(islice(self[0]._names.items(), variables)) if self._results else {}
        rows = []
        for i in np.linspace(0, len(self) - 1, min(len(self), _MAX_STEPS)).round().astype(int):
            result = self[i]
            rate = "-" if np.isnan(result.quantization_rate) else f"{result.quantization_rate:.1%}"
            numbers = [f"{result.value:.8g}", f"{result.gap:.1e}", rate]
            values = (_brief(result._values.get(key, np.zeros(0))) for key in names)
            rows.append([_brief(self.values[i]), result.status, *numbers, *values])
        return [self._name, "status", "objective", "gap", "on levels", *names.values()], rows

    def __repr__(self) -> str:
        header, rows = self._table(variables=0)
        widths = [max(map(len, column)) for column in zip(header, *rows)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))
        shown = f", {len(rows)} shown" if len(rows) < len(self) else ""
        return "\n".join([f"Path({len(self)} values of {self._name}{shown})", *lines])

    def _repr_html_(self) -> str:
        header, rows = self._table(variables=2)
        return html.table(rows, header, len(self) - len(rows))
