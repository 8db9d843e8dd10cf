"""Independent work, in this process or through joblib."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxpar._base.clock import Clock, Stop
from cvxpar._base.extras import require
from cvxpar._certificate.checks.bound import Bound, sum_of_bounds
from cvxpar._control.history import Record
from cvxpar._control.monitor import Monitor
from cvxpar._control.options import Options
from cvxpar._model.model import Model
from cvxpar._model.point import Point

Method = Callable[[Model, Point | None, Monitor], Point]
Task = Callable[[Monitor], Point]


def is_serial(n_jobs: int | None) -> bool:
    """None stands for what `joblib.parallel_config` says, which is 1 if joblib is not in use."""
    joblib = sys.modules.get("joblib")
    return (joblib.effective_n_jobs(None) if joblib and n_jobs is None else n_jobs or 1) == 1


def parallel_map(calls: Iterable[Callable[[], Any]], n_jobs: int | None) -> Iterator[Any]:
    """The result of each call, in order."""
    if is_serial(n_jobs):
        return (call() for call in calls)
    joblib = require("joblib", "sklearn", "n_jobs")
    return iter(joblib.Parallel(n_jobs=n_jobs)(joblib.delayed(call)() for call in calls))


@dataclass(frozen=True)
class _Outcome:
    point: Point | None
    best: Point | None
    bound: Bound
    history: list[Record]
    stop: str | None


def _perform(task: Task, model: Model, options: Options, clock: Clock, record: bool) -> _Outcome:
    """Run a task under a monitor of its own."""
    monitor = Monitor(model, replace(options, n_jobs=1), clock=clock)
    monitor = monitor if record else monitor.inner(model)
    point: Point | None
    try:
        point, stop = task(monitor), None
    except Stop as reason:
        point, stop = monitor.best, str(reason)
    return _Outcome(point, monitor.best, monitor.bound, monitor.history, stop)


def _outcomes(
    jobs: Iterable[tuple[Task, Model]], monitor: Monitor, record: bool
) -> Iterator[_Outcome]:
    options = replace(monitor.options, callback=None)
    calls = (partial(_perform, *job, options, monitor.clock, record) for job in jobs)
    return parallel_map(calls, options.n_jobs)


def run_each(tasks: Sequence[Task], monitor: Monitor) -> list[Point]:
    """Run tasks on the monitor's model, and tell it of their iterations and best points."""
    options = monitor.options
    if is_serial(options.n_jobs) or options.callback or options.max_iter or len(tasks) == 1:
        return [task(monitor) for task in tasks]  # those two need the iterations in order
    outcomes = list(_outcomes(((task, monitor.model) for task in tasks), monitor, record=True))
    for outcome in outcomes:
        if outcome.best:
            monitor.offer(outcome.best)
            for record in outcome.history:
                monitor.append(record, outcome.best.v)
    for outcome in outcomes:
        if outcome.stop:
            raise Stop(outcome.stop)
    return [outcome.point for outcome in outcomes if outcome.point]


def by_columns(method: Method, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """Apply a method to each independent column of the model. Each column is one iteration."""
    if not model.columns:
        return method(model, start, monitor)
    model.check_box()
    starts = model.column_points(start) if start else [None] * len(model.columns)
    jobs = ((partial(method, part, each), part) for (_, part), each in zip(model.columns, starts))
    v = model.clip(start.v) if start else model.centre.copy()
    outcomes = []
    try:
        for (at, _), outcome in zip(model.columns, _outcomes(jobs, monitor, record=False)):
            outcomes.append(outcome)
            if outcome.point:
                v[at] = outcome.point.v
            monitor.record(Point(v.copy()))
    finally:
        if len(outcomes) == len(model.columns):
            monitor.prove(sum_of_bounds([outcome.bound for outcome in outcomes]))
    for outcome in outcomes:
        if outcome.stop:
            raise Stop(outcome.stop)
    slopes = [o.point.slopes for o in outcomes if o.point and o.point.slopes is not None]
    joined = np.concatenate(slopes) if len(slopes) == len(outcomes) else None
    return Point(v, np.zeros(len(model.rows)), slopes=joined)
