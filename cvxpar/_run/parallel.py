"""Restarts and independent columns as parallel tasks, none of whose finished work is lost."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound, sum_of_bounds
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.history import Record
from cvxpar._run.jobs import as_finished, is_serial
from cvxpar._run.monitor import Monitor
from cvxpar._run.options import Options

Method = Callable[[Model, Point | None, Monitor], Point]
Task = Callable[[Monitor], Point]


@dataclass(frozen=True)
class _Outcome:
    point: Point | None
    best: Point | None
    bound: Bound
    history: list[Record]
    stop: str | None


def _perform(task: Task, model: Model, options: Options, clock: Clock, record: bool) -> _Outcome:
    """Run a task under a monitor of its own."""
    monitor = Monitor(model, replace(options, n_jobs=1), clock=clock.for_task())
    monitor = monitor if record else monitor.inner(model)
    point: Point | None
    try:
        point, stop = task(monitor), None
    except Stop as reason:
        point, stop = monitor.best, str(reason)
    return _Outcome(point, monitor.best, monitor.bound, monitor.history, stop)


@contextmanager
def _outcomes(
    jobs: Iterable[tuple[Task, Model]], monitor: Monitor, record: bool
) -> Iterator[Iterator[tuple[int, _Outcome]]]:
    """Each job's position and outcome, as it ends. None is begun once the time is up."""
    options = replace(monitor.options, callback=None)
    in_time = takewhile(lambda _: monitor.seconds_left > 0, jobs)
    calls = (partial(_perform, *job, options, monitor.clock, record) for job in in_time)
    with closing(as_finished(calls, options.n_jobs)) as finished:
        yield finished


def _check_complete(outcomes: dict[int, _Outcome], count: int, monitor: Monitor) -> None:
    """Raise `Stop` if a job was cut short or never begun."""
    if len(outcomes) < count:
        monitor.check_time()
    for outcome in outcomes.values():
        if outcome.stop:
            raise Stop(outcome.stop)


def run_each(tasks: Sequence[Task], monitor: Monitor) -> list[Point]:
    """Run tasks on the monitor's model, and tell it of their iterations and best points."""
    options = monitor.options
    if is_serial(options.n_jobs) or options.callback or options.max_iter or len(tasks) == 1:
        return [task(monitor) for task in tasks]  # those two need the iterations in order
    outcomes: dict[int, _Outcome] = {}
    try:
        with _outcomes(((task, monitor.model) for task in tasks), monitor, record=True) as finished:
            outcomes.update(finished)
    finally:
        in_order = [outcomes[position] for position in sorted(outcomes)]
        for outcome in in_order:
            if outcome.best:
                monitor.offer(outcome.best)
                for record in outcome.history:
                    monitor.append(record, outcome.best.v)
    _check_complete(outcomes, len(tasks), monitor)
    return [outcome.point for outcome in in_order if outcome.point]


def by_columns(method: Method, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """Apply a method to each independent column of the model. Each column is one iteration."""
    if not model.columns:
        return method(model, start, monitor)
    model.check_box()
    count = len(model.columns)
    starts = model.column_points(start) if start else [None] * count
    jobs = ((partial(method, part, each), part) for (_, part), each in zip(model.columns, starts))
    v = model.clip(start.v) if start else model.centre.copy()
    outcomes: dict[int, _Outcome] = {}

    def place(column: int) -> None:
        if point := outcomes[column].point:
            v[model.columns[column][0]] = point.v

    # The history takes the columns in order, so that it does not depend on the workers.
    recorded = 0
    try:
        with _outcomes(jobs, monitor, record=False) as finished:
            for column, outcome in finished:
                outcomes[column] = outcome
                while recorded in outcomes:
                    place(recorded)
                    recorded += 1
                    monitor.note(Point(v.copy()))
    except KeyboardInterrupt:
        for column in outcomes:
            place(column)
        monitor.offer(Point(v))
        raise
    finally:
        in_order = [outcomes[column] for column in sorted(outcomes)]
        if len(outcomes) == count:
            monitor.prove(sum_of_bounds([outcome.bound for outcome in in_order]))
    _check_complete(outcomes, count, monitor)
    slopes = [o.point.slopes for o in in_order if o.point and o.point.slopes is not None]
    joined = np.concatenate(slopes) if len(slopes) == count else None
    return Point(v, np.zeros(len(model.rows)), slopes=joined)
