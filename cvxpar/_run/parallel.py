"""Restarts and independent columns as parallel tasks, none of whose finished work is lost."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound
from cvxpar._proof.derived import sum_of_bounds
from cvxpar._run.clock import Stop
from cvxpar._run.history import History, Record
from cvxpar._run.jobs import as_finished, is_serial
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store

Task = Callable[[Run], object]


@dataclass(frozen=True)
class _Outcome:
    point: Point | None  # the task's own answer, or else its best point
    best: Point | None
    claim: Bound
    records: list[Record]
    stop: Stop | None


def _detached(run: Run, model: Model, start: Point | None = None) -> Run:
    """Make a run that can travel to a worker, with a clock of its own and no link back."""
    options = replace(run.options, callback=None, verbose=False, max_iter=None, n_jobs=1)
    store = Store(model, options.tol, run.store.on_levels)
    return Run(store, options, run.clock.for_task(), run.routes, start)


def _perform(task: Task, run: Run) -> _Outcome:
    store = run.store
    point = stop = None
    try:
        with contextlib.suppress(NoOptimum):  # a claim, if there is one, has gone to the store
            point = task(run)
    except Stop as reason:
        stop = reason
    answer = point if isinstance(point, Point) else store.answer or store.best
    records = run.history.records if run.history else []
    return _Outcome(answer, store.best, store.claim, records, stop)


@contextlib.contextmanager
def _outcomes(
    jobs: Iterable[tuple[Task, Run]], run: Run
) -> Iterator[Iterator[tuple[int, _Outcome]]]:
    """Give each job's position and outcome as it ends. None is begun once the time is up."""
    in_time = takewhile(lambda _: run.seconds_left > 0, jobs)
    calls = (partial(_perform, *job) for job in in_time)
    with contextlib.closing(as_finished(calls, run.options.n_jobs)) as finished:
        yield finished


def _check_complete(outcomes: dict[int, _Outcome], count: int, run: Run) -> None:
    """Raise `Stop` if a job was cut short or never begun."""
    if len(outcomes) < count:
        run.check_time()
    for outcome in outcomes.values():
        if outcome.stop:
            raise outcome.stop


def run_each(tasks: Sequence[Callable[[Run], Point]], run: Run) -> list[Point]:
    """Run tasks on the run's model, and tell it of their iterations, points and claims."""
    options = run.options
    if is_serial(options.n_jobs) or options.callback or options.max_iter or len(tasks) == 1:
        return [task(run) for task in tasks]  # those two need the iterations in order

    def recording() -> Run:
        worker = _detached(run, run.model)
        worker.history = History(worker.clock)
        return worker

    outcomes: dict[int, _Outcome] = {}
    try:
        with _outcomes(((task, recording()) for task in tasks), run) as finished:
            outcomes.update(finished)
    finally:
        in_order = [outcomes[position] for position in sorted(outcomes)]
        for outcome in in_order:
            run.store.prove(outcome.claim)
            if outcome.best:
                run.store.offer(outcome.best)
            if outcome.best and run.history is not None:
                for record in outcome.records:
                    run.history.append(record, outcome.best.v)
    _check_complete(outcomes, len(tasks), run)
    return [outcome.point for outcome in in_order if outcome.point]


def by_columns(goal: Goal, run: Run, effort: float = 1.0) -> Point:
    """Pursue a goal for each independent column of the model. Each column is one iteration."""
    model = run.model
    count = len(model.columns)
    starts = model.column_points(run.start) if run.start else [None] * count
    v = model.clip(run.start.v) if run.start else model.centre.copy()
    outcomes: dict[int, _Outcome] = {}

    def jobs() -> Iterator[tuple[Task, Run]]:
        for (_, part), start in zip(model.columns, starts):
            column = replace(_detached(run, part, start), effort=effort, is_column=True)
            yield partial(ask, goal), column

    def place(column: int) -> None:
        if point := outcomes[column].point:
            v[model.columns[column][0]] = point.v

    # The history takes the columns in order, so that it does not depend on the workers.
    recorded = 0
    try:
        with _outcomes(jobs(), run) as finished:
            for column, outcome in finished:
                outcomes[column] = outcome
                while recorded in outcomes:
                    place(recorded)
                    recorded += 1
                    run.note(Point(v.copy()))
    except KeyboardInterrupt:
        for column in outcomes:
            place(column)
        run.store.offer(Point(v))
        raise
    finally:
        in_order = [outcomes[column] for column in sorted(outcomes)]
        if len(outcomes) == count:
            run.store.prove(sum_of_bounds([outcome.claim for outcome in in_order]))
    _check_complete(outcomes, count, run)
    slopes = [o.point.slopes for o in in_order if o.point and o.point.slopes is not None]
    joined = np.concatenate(slopes) if len(slopes) == count else None
    return Point(v, np.zeros(len(model.rows)), slopes=joined)
