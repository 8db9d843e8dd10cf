"""Enumeration of one column of a matrix after another, within one budget of nodes."""

import numpy as np

from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound
from cvxpar._proof.derived import sum_of_bounds
from cvxpar._run.run import Run
from cvxpar._search.exact.root import open_search, solve_root
from cvxpar._search.exact.sphere_decoding import decode


def decode_columns(run: Run, nodes: int) -> str | None:
    """Improve the run's start column by column, and conclude if every column is proved."""
    assert run.start is not None
    columns = run.model.columns
    v = run.start.v.copy()
    bounds: list[Bound] = []
    try:
        for at, column in columns:
            search = open_search(run.inner(column, Point(v[at]), 1 / np.sqrt(len(columns))))
            solve_root(search)
            if nodes > 0 and not search.store.is_proved and search.table.gaps.any():
                nodes = decode(search, nodes)
            v[at] = search.incumbent_or_root
            if not search.store.is_proved:
                return f"proved {len(bounds)} of {len(columns)} columns"
            bounds.append(search.store.bound)
    finally:
        run.start = Point(v)
        run.store.offer(run.start)
    run.store.prove(sum_of_bounds(bounds))
    run.store.conclude(run.start)
    run.record(run.start)
    return None
