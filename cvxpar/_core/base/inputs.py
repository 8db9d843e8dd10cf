"""Conversion of user input to float arrays, with errors that name the argument."""

import difflib
import math
from collections.abc import Iterable, Iterator, Sized
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array

MAX_LEVELS = 20_000_000  # and rows, of a PAR: enough for 24 bits, which already take gigabytes
CONSTELLATIONS = 'see the recipe under "Complex constellations" in docs/choosing.md.'


def as_floats(value: Any, name: str) -> Array:
    """Return `value` as a float64 array of any shape. It may share memory with `value`."""
    if _holds_expression(value):
        raise TypeError(
            f"{name} must hold numbers, not a CVXPY expression; pass its .value. To let a "
            "Parameter p change a PAR, scale or shift its argument, as in par(x / p), or weight "
            "it, as in p * par(x)."
        )
    if sp.issparse(value):
        value = value.toarray()
    elif isinstance(value, set | frozenset):
        value = sorted(value)
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real number or an array of them: {error}") from error
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and a PAR is real. For complex levels, {CONSTELLATIONS}"
        )
    raise TypeError(f"{name} must be a real number or an array of them, not {value!r}.")


def _holds_expression(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if not isinstance(value, list | tuple):
        return hasattr(value, "is_dcp")
    is_plain = {int, float, np.int64, np.float64}.issuperset(map(type, value))
    return not is_plain and any(map(_holds_expression, value))


def as_number(value: Any, name: str) -> float:
    """Return `value` as one float, which may be infinite."""
    array = as_floats(value, name)
    if array.ndim or np.isnan(array):
        raise ValueError(f"{name} must be a single number and not NaN; got {value!r}.")
    return float(array)


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as one finite float above zero, or at zero too with `or_zero`."""
    number = as_number(value, name)
    if not np.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        sign = "nonnegative" if or_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite; got {value!r}.")
    return number


def as_point_and_step(v: Any, t: Any) -> tuple[Array, Array]:
    """Check the arguments of a prox, and return them broadcast to one shape."""
    v = as_floats(v, "v")
    step = as_floats(t, "t")
    if not np.all((step >= 0) & np.isfinite(step)):
        raise ValueError("t must be nonnegative and finite.")
    try:
        v, step = np.broadcast_arrays(v, step)
    except ValueError:
        raise ValueError(
            f"t has shape {step.shape}, which does not broadcast against v's {v.shape}."
        ) from None
    return v, step


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_unmasked(value: Any, name: str) -> None:
    """Refuse an array that has masked entries.

    NumPy drops a mask on conversion, which would bring the hidden entries back.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop them with .compressed(), or fill them.")


def as_vector(value: Any, name: str, *, finite: bool = True) -> Array:
    """Return a private one-dimensional copy of `value`, with -0.0 turned into 0.0."""
    check_unmasked(value, name)
    array = as_floats(value, name)
    if sum(side > 1 for side in array.shape) > 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {array.shape}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; give finite numbers.")
    if finite and np.isinf(array).any():
        raise ValueError(f"{name} contains infinity; give finite numbers.")
    return array.ravel() + 0.0


def check_limit(count: float, name: str, unit: str = "values") -> None:
    """Refuse more levels or rows than a PAR may have."""
    if count > MAX_LEVELS:
        raise ValueError(
            f"{name} has more than {MAX_LEVELS:,} {unit}, the limit for a PAR. Use fewer, or "
            "write evenly spaced levels as a step times cp.Variable(integer=True)."
        )


def check_size(value: Any, name: str) -> None:
    """Refuse more numbers than a PAR may have, before anything expands them."""
    check_limit(_size(value), name)


def length(items: Sized) -> int:
    """Return `len(items)`, but exactly only up to the limit: `len` overflows on a long range."""
    return len(items[: MAX_LEVELS + 1] if isinstance(items, range) else items)


def _size(value: Any) -> int:
    """Count the numbers that `value` holds, no further than just past the limit."""
    if hasattr(value, "shape"):
        return math.prod(value.shape)
    if isinstance(value, Iterator):
        return sum(1 for _ in islice(value, MAX_LEVELS + 1))
    if isinstance(value, str) or not isinstance(value, Sized):
        return 1
    count = length(value)
    if count > MAX_LEVELS or not isinstance(value, list | tuple):
        return count
    if any(issubclass(kind, Iterable) for kind in set(map(type, value))):
        for item in value:
            count += _size(item) - 1
            if count > MAX_LEVELS:
                break
    return count


def as_levels(value: Any, name: str = "levels") -> Array:
    """Return `value` as a sorted vector of distinct finite floats."""
    check_size(value, name)
    levels = np.sort(as_vector(value, name))
    if not levels.size:
        raise ValueError(f"{name} is empty; give at least one value.")
    repeated = levels[1:][np.diff(levels) == 0]
    if repeated.size:
        raise ValueError(f"{name} has the repeated value {repeated[0]:g}; list each value once.")
    return levels


def as_matching(value: Any, expected: int, name: str, rule: str, *, finite: bool = True) -> Array:
    """Return `value` as a vector that goes with some levels, and has the `expected` length.

    The `rule` explains that length in the error message.
    """
    check_size(value, name)
    array = as_vector(value, name, finite=finite)
    check_length(array, expected, name, rule)
    return array


def check_length(array: Array, expected: int, name: str, rule: str) -> None:
    if array.size != expected:
        raise ValueError(f"{name} must have length {expected} ({rule}); got {array.size}.")


def check_choice(
    value: Any, choices: Iterable[str], name: str, error: type[Exception] = ValueError
) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise error(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(choices)}.")
