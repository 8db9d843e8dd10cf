"""The certificate that users see."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Violation:
    """A Violation says that the part `where` misses by an `amount`, in the part's own units.

    `index` picks the entry: an integer for a vector, and otherwise a tuple.
    """

    where: str
    index: int | tuple[int, ...]
    amount: float

    def __str__(self) -> str:
        entry = "" if self.index == () else f", entry {self.index},"
        return f"{self.where}{entry} by {self.amount:.3g}"


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Certificate states what is proved about one point.

    Attributes
    ----------
    optimal
        The point is feasible and `gap` is within the relative tolerance.
    stationary
        The point is feasible and no direction lowers the objective to first order.
    feasible
        The constraints hold to a relative 1e-8, no wall is passed, and the violations do not lower
        the objective by more than the tolerance, as far as the bound can tell.
    value
        The objective, with the user's sign; infinitely bad beyond a wall.
    lower_bound
        No feasible point does better. Under ``cp.Maximize`` it is therefore an upper bound.
    gap
        The distance from `lower_bound` to `value`.
    infeasibility, stationarity
        The relative residuals behind `feasible` and `stationary`; NaN if not measured.
    bound_source
        Where `lower_bound` comes from.
    table
        The paper's optimality conditions, as a record array with a row for each entry of each
        PAR's argument: its `value`, whether it is `on_level`, the `negative_gradient` of the loss
        (with the constraints' multipliers), the band from `lower` to `upper` that the weighted PAR
        can balance, and the `violation`, the distance outside that band.
    violations
        For a point that is not feasible, its worst misses, worst first. Each has `where`, such as
        ``"constraints[2]"``, the `index` of the entry, and the `amount`.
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

    def __str__(self) -> str:
        verdicts = {name: getattr(self, name) for name in ("optimal", "stationary", "feasible")}
        verdict = next((name for name, holds in verdicts.items() if holds), "not feasible")
        if self.feasible and not self.optimal:
            verdict += ", not proved optimal"
        worst = [f"worst miss     {each}" for each in self.violations[:1]]
        return "\n".join(
            [
                f"verdict        {verdict}",
                f"objective      {self.value:.10g}",
                f"bound          {self.lower_bound:.10g}  ({self.bound_source})",
                f"gap            {self.gap:.1e}",
                f"infeasibility  {self.infeasibility:.1e}",
                *worst,
                f"stationarity   {self.stationarity:.1e}",
            ]
        )


def in_users_sign(certificate: Certificate, sign: float) -> Certificate:
    value = sign * certificate.value
    bound = sign * certificate.lower_bound
    return replace(certificate, value=value + 0.0, lower_bound=bound + 0.0)
