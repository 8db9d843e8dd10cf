"""The certificate that users see."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cvxpar._core.base import html
from cvxpar._proof.row_names import RowNames


@dataclass(frozen=True, repr=False)
class Violation:
    """A Violation says that the part `where` misses by an `amount`, in the part's own units.

    `index` picks the entry: an integer for a vector, and otherwise a tuple.
    """

    where: str
    index: int | tuple[int, ...]
    amount: float

    def __repr__(self) -> str:
        return f"Violation(where={self.where!r}, index={self.index}, amount={self.amount!r})"

    def __str__(self) -> str:
        entry = "" if self.index == () else f", entry {self.index},"
        return f"{self.where}{entry} by {self.amount:.3g}"


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved about one point. `certify` returns one, and every `Result` holds one.

    Attributes
    ----------
    optimal : bool
        The point is feasible, and `gap` is within the relative tolerance.
    stationary : bool
        The point is feasible, and no direction lowers the objective to first order.
    feasible : bool
        The constraints hold to a relative 1e-8, and no PAR forbids the point. Nor do the tiny
        violations lower the objective by more than the tolerance, as far as the bound can tell.
    value : float
        The objective, in your own sign. It is infinitely bad at a point that a PAR forbids.
    lower_bound : float
        No feasible point does better. Under ``cp.Maximize`` it is therefore an upper bound.
    gap : float
        The distance from `lower_bound` to `value`.
    infeasibility, stationarity : float
        The relative residuals behind `feasible` and `stationary`; NaN if not measured.
    bound_source : str
        Where `lower_bound` comes from.
    table : numpy.recarray
        The optimality conditions, with a row for each entry of each PAR's argument: its `value`,
        whether it is `on_level`, the `negative_gradient` of the loss with the constraints'
        multipliers, the band from `lower` to `upper` that the weighted PAR can balance, and the
        `violation`, which is the distance outside that band.
    violations : tuple
        For a point that is not feasible, up to 1,000 of its misses, worst first. Each has `where`,
        such as ``"constraints[2]"``, the `index` of the entry, and the `amount` in that part's
        own units. The index is an integer for a vector, and otherwise a tuple.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(2, value=np.array([0.5, 1.0]))
    >>> problem = cp.Problem(cp.Minimize(cvxpar.convex([0, 1])(x)), [x <= 0.75])
    >>> certificate = cvxpar.certify(problem)
    >>> certificate.feasible
    False
    >>> certificate.violations
    (Violation(where='constraints[0]', index=1, amount=0.25),)
    """

    optimal: bool
    stationary: bool
    feasible: bool
    value: float
    lower_bound: float
    gap: float
    infeasibility: float
    stationarity: float
    bound_source: str
    table: np.recarray = field(repr=False)
    violations: tuple[Violation, ...] = field(default=(), repr=False)
    _rows: RowNames | None = field(default=None, repr=False)

    def _summary(self) -> dict[str, str]:
        verdicts = {name: getattr(self, name) for name in ("optimal", "stationary", "feasible")}
        verdict = next((name for name, holds in verdicts.items() if holds), "not feasible")
        if self.feasible and not self.optimal:
            verdict += ", not proved optimal"
        lines = {
            "verdict": verdict,
            "objective": f"{self.value:.10g}",
            "bound": f"{self.lower_bound:.10g}  ({self.bound_source})",
            "gap": f"{self.gap:.1e}",
            "infeasibility": "" if np.isnan(self.infeasibility) else f"{self.infeasibility:.1e}",
            "worst miss": str(self.violations[0]) if self.violations else "",
            "stationarity": "" if np.isnan(self.stationarity) else f"{self.stationarity:.1e}",
        }
        return {name: text for name, text in lines.items() if text}

    def __str__(self) -> str:
        return "\n".join(f"{name:<15}{text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        tables = [html.table(self._summary().items())]
        if self.violations:
            rows = (
                (each.where, each.index, f"{each.amount:.3g}")
                for each in self.violations[: html.MAX_ROWS]
            )
            tables.append(
                html.table(rows, ("where", "index", "amount"), len(self.violations) - html.MAX_ROWS)
            )
        elif len(self.table):
            tables.append(self._conditions_html())
        return "".join(tables)

    def _conditions_html(self) -> str:
        """Show the first rows of `table`, or the worst ones if the point is not stationary."""
        table = self.table
        misses = np.nan_to_num(table.violation) * (not self.stationary)
        rows = []
        for row in np.sort(np.argsort(-misses, kind="stable")[: html.MAX_ROWS]):
            value, on_level, *numbers = table[row].tolist()
            name = self._rows.name(row) if self._rows else f"row {row}"
            shown = ("-" if np.isnan(each) else f"{each:.4g}" for each in numbers)
            rows.append([name, f"{value:.6g}", "yes" if on_level else "no", *shown])
        header = (
            "argument of",
            "value",
            "on a level",
            "negative gradient",
            "lower",
            "upper",
            "violation",
        )
        return html.table(rows, header, len(table) - len(rows))


def in_users_sign(certificate: Certificate, sign: float) -> Certificate:
    value = sign * certificate.value
    bound = sign * certificate.lower_bound
    return replace(certificate, value=value + 0.0, lower_bound=bound + 0.0)
