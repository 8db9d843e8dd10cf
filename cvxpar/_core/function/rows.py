"""Reading the rows of a user's table, by the labels of its columns if it has them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from cvxpar._core.base import inputs

_PLAIN = {int, float, np.int64, np.float64}  # a row of these needs no closer look


def read_rows(
    table: Any, name: str, columns: tuple[str, ...] = ()
) -> Iterator[tuple[str, list[float]]]:
    """Yield each row's name, for an error message, and its numbers.

    If the table has labels, the numbers come in the order of `columns`.
    """
    rows = _listed(table, name, columns)
    if not rows:
        raise ValueError(f"{name} is empty; give at least one row.")
    for position, row in enumerate(rows):
        place = f"{name}[{position}]"
        yield place, [float(number) + 0.0 for number in _numbers(row, place, columns)]


def _listed(table: Any, name: str, columns: tuple[str, ...]) -> list[Any]:
    """Return the table's rows as a list, and refuse more of them than the limit."""
    is_frame = hasattr(table, "to_numpy")  # iterating over one does not give its rows
    is_list = np.iterable(table) and not isinstance(table, str | Mapping)
    if not (is_frame or is_list) or hasattr(table, "is_dcp"):
        raise TypeError(f"{name} must be a list, not {type(table).__name__}.")
    if hasattr(table, "shape"):
        inputs.check_limit(table.shape[0], name, "rows")
    elif isinstance(table, Sized):
        inputs.check_limit(inputs.length(table), name, "rows")
    inputs.check_unmasked(table, name)
    if is_frame:
        order = _order(getattr(table, "columns", ()), columns, name)
        table = table.to_numpy()[:, order] if order else table.to_numpy()
    rows = list(islice(table, inputs.MAX_LEVELS + 1))
    inputs.check_limit(len(rows), name, "rows")
    return rows


def _numbers(row: Any, name: str, columns: tuple[str, ...]) -> Sequence[Any]:
    if type(row) is np.ndarray and row.dtype.kind in "iuf" and row.size <= inputs.MAX_LEVELS:
        return row.ravel().tolist()
    if type(row) in (list, tuple) and _PLAIN.issuperset(map(type, row)):
        return row
    if isinstance(row, Real):
        return [row]
    if isinstance(row, range):
        raise TypeError(f"{name} is a range; unpack it with *, or give a pair (low, high).")
    labels = _labels(row) if columns else []
    if labels:
        fields = list(row.values() if isinstance(row, Mapping) else row)
        order = _order(labels, columns, name)
        if isinstance(row, Mapping) and not order:
            raise ValueError(f"{name} must have the keys {', '.join(columns)}; got {labels}.")
        row = [fields[k] for k in order] if order else fields
    inputs.check_size(row, name)
    return inputs.as_floats(row, name).ravel().tolist()


def _labels(row: Any) -> list[Any]:
    """Return the labels of a named tuple, dict, frame's row or record of a structured array."""
    if isinstance(row, np.void):
        return list(row.dtype.names or ())
    if hasattr(row, "_fields"):
        return list(row._fields)
    return list(row.keys()) if hasattr(row, "keys") else []


def _order(labels: Iterable[Any], columns: tuple[str, ...], name: str) -> list[int] | None:
    """Return where each of the `columns` is among the labels; None if they go by position."""
    names = [str(label).strip().lower() for label in labels]
    places = {column: names.index(column) for column in columns if column in names}
    for column in places:
        if names.count(column) > 1:
            raise ValueError(f"{name} has more than one column named {column!r}; keep one.")
    if len(places) == len(columns):
        return list(places.values())
    for column, place in places.items():
        if place != columns.index(column):
            missing = " or ".join(repr(each) for each in columns if each not in places)
            raise ValueError(
                f"{name} has no column named {missing}, and {column!r} is out of place for reading "
                f"by position. Name all of {', '.join(columns)}, or put them in that order."
            )
    return None
