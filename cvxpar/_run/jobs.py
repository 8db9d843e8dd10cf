"""Independent calls, in this process or through joblib."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any, TypeVar

from cvxpar._core.base.extras import require
from cvxpar._core.base.silence import silenced

T = TypeVar("T")


def is_serial(n_jobs: int | None) -> bool:
    """Say whether one process does all. None stands for what `joblib.parallel_config` says."""
    joblib = sys.modules.get("joblib")
    return (joblib.effective_n_jobs(None) if joblib and n_jobs is None else n_jobs or 1) == 1


def as_finished(
    calls: Iterable[Callable[[], T]], n_jobs: int | None
) -> Generator[tuple[int, T], None, None]:
    """Yield each call's position and result as soon as it ends, so that Ctrl-C loses none."""
    if is_serial(n_jobs):
        yield from enumerate(call() for call in calls)
        return
    joblib = require("joblib", "sklearn", "n_jobs")
    tasks = (joblib.delayed(_numbered)(position, call) for position, call in enumerate(calls))
    try:
        # A task's clock stands still in a queue, so none is sent before a worker is free.
        pool = joblib.Parallel(n_jobs, return_as="generator_unordered", pre_dispatch="n_jobs")
    except ValueError:  # this backend can only hand back a whole list
        yield from _in_waves(joblib, tasks, n_jobs)
        return
    results = pool(tasks)
    try:
        for result in results:  # noqa: UP028, since `yield from` would close it aloud
            yield result
    finally:
        with silenced():  # joblib warns of the tasks that it cancels
            results.close()


def _numbered(position: int, call: Callable[[], T]) -> tuple[int, T]:
    return position, call()


def _in_waves(joblib: Any, tasks: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    with joblib.Parallel(n_jobs) as pool:
        while wave := list(islice(tasks, joblib.effective_n_jobs(n_jobs))):
            yield from pool(wave)


def parallel_map(calls: Iterable[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    """Yield the result of each call, in order."""
    early: dict[int, T] = {}
    given = 0
    with closing(as_finished(calls, n_jobs)) as finished:
        for position, result in finished:
            early[position] = result
            while given in early:
                yield early.pop(given)
                given += 1
