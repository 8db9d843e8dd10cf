"""The claim of a proof file, and the file itself."""

import json
import math
import os
import uuid
from fractions import Fraction
from pathlib import Path
from typing import Any

from cvxpar._proof_file.prover import Measure, Witness
from cvxpar._proof_file.spelling import double_above, double_below


def claim_of(
    sign: float,
    measure: Measure | None,
    witness: Witness,
    tolerances: dict[str, float],
    is_feasible: bool,
) -> dict[str, Any]:
    """Return the claim about a point. It is optimal only if the judge too finds it feasible."""
    claim = _bare(witness) | {"tolerances": tolerances}
    bound = witness.bound
    if measure:
        value = float((measure.least + measure.most) / 2)
        violation = double_above(measure.violation)
        claim |= {"value": value, "violation": violation, "moved": measure.moved}
        if is_feasible:  # its violation may put it below the bound, and a lower one is valid too
            bound = min(bound, Fraction(sign * value))
            tolerances["violation"] = max(tolerances["violation"], violation)
        if is_feasible and bound > -math.inf:
            cost = measure.most if sign > 0 else -measure.least
            allowed = Fraction(tolerances["relative_gap"]) * abs(Fraction(value))
            allowed += Fraction(tolerances["absolute_gap"])
            claim["optimal"] = cost - Fraction(double_below(bound)) <= allowed
    if abs(bound) < math.inf:
        claim["lower_bound"] = sign * double_below(bound) + 0.0
    return claim


def claim_of_no_point(witness: Witness) -> dict[str, Any]:
    return _bare(witness) | {"infeasible": True, "tolerances": {}}


def _bare(witness: Witness) -> dict[str, Any]:
    return {
        "optimal": False,
        "infeasible": False,
        "value": None,
        "lower_bound": None,
        "violation": None,
        "radius": witness.radius or None,
        "moved": [],
    }


def write(proof: dict[str, Any], path: Path) -> None:
    """Write the file whole or not at all, with a line for each of its keys."""
    lines = (
        f"{json.dumps(key)}: {json.dumps(each, allow_nan=False)}" for key, each in proof.items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    path = path.resolve()
    if path.exists() and not path.is_file():  # a pipe or a device must stay what it is
        path.write_text(text, encoding="ascii")
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="ascii")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
