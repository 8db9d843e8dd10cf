"""One solve from end to end: problem, model, point, certificate, result, and back."""

import sys
import traceback
import warnings
from dataclasses import replace
from functools import partial
from itertools import takewhile

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._parse.reader import Reader
from cvxpar._parse.write_back import is_our_answer, write_answer
from cvxpar._proof.bound import Bound, proof_of
from cvxpar._proof.certificate import Certificate, in_users_sign
from cvxpar._proof.judge import judge, judge_searched, no_point, without_repairs
from cvxpar._result import Iterate, Result
from cvxpar._run.clock import INTERRUPTED, Clock, Stop
from cvxpar._run.history import Record, history_of
from cvxpar._run.monitor import Monitor
from cvxpar._run.options import Options
from cvxpar._run.parallel import Method
from cvxpar._run.progress import IterationLog
from cvxpar._solvers.recount import survive_recount
from cvxpar._solvers.witnesses.solver import Unproved

_REPAIRED = (
    "a quad_form's matrix has negative eigenvalues the size of its rounding, which stand in the "
    "way of a proof; clip them at 0"
)


class LimitWarning(UserWarning):
    """A solve stopped short. The text starts as CVXPY's does, so that one filter serves both."""


class Driver:
    """Solves one problem, once or along a path. `discrete` restricts it to the levels."""

    def __init__(self, problem: cp.Problem, options: Options, discrete: bool = False) -> None:
        self.clock = Clock(options.time_limit)
        self.reader, self.options, self.discrete = Reader(problem), options, discrete
        self.point: Point | None = None
        self._has_duals = False  # whether that point's duals mean anything

    def users_start(self, model: Model) -> Point | None:
        """The variables' values, if they are to be used.

        By default, values that cvxpar itself left are not, so a second call repeats the first.
        """
        v, warm_start = self.reader.layout.read(), self.options.warm_start
        if warm_start is False or not np.isfinite(v).any():
            return None
        if warm_start is None and is_our_answer(self.reader, v):
            return None
        return Point(model.completed(np.where(np.isfinite(v), v, model.centre)))

    def run(self, method: Method, model: Model, start: Point | None) -> Result:
        observer = partial(self._observe, IterationLog() if self.options.verbose else None)
        monitor = Monitor(model, self.options, observer, self.clock)
        try:
            point, stop = self._attempt(method, start, monitor)
        except NoOptimum as verdict:
            proof = proof_of(verdict)
            point, certificate = None, no_point(proof, proof.value)
            status, message = verdict.status, ""
            if status == "infeasible" and self.reader.has_repaired_constraints:
                certificate, status = no_point(Bound()), "limit"
                message = _message(status, _REPAIRED, model, None)
        else:
            point, remark = self._recountable(point, monitor)
            point, certificate = self._certified(point, monitor)
            stop = INTERRUPTED if self.clock.interrupted else stop
            status = self._status(model, certificate, stop) if point else "limit"
            remarks = [_message(status, stop, model, point), remark if point else ""]
            self._has_duals = certificate.stationary and not self.discrete
            certificate = as_written(certificate, self.reader, model, point, self.options.tol)
            if self.reader.repairs and status != "limit" and not certificate.optimal:
                status = "feasible"
                remarks.append(_REPAIRED)
            message = "; ".join(filter(None, remarks))
        self.point, sign, terms = point, self.reader.sign, (*model.terms, *model.learned)
        result = Result(
            status,
            model.quantization_rate(point.v) if point else np.nan,
            in_users_sign(certificate, sign),
            monitor.method,
            history_of(monitor.history, sign),
            message,
            self.reader.values(point.v) if point else {},
            np.unique(np.concatenate([[], *(t.par.levels.ravel() for t in terms)])),
            self.reader.names,
        )
        model.release()
        if self.options.verbose:
            print(result)
        return result

    def _observe(self, log: IterationLog | None, record: Record, v: Array) -> bool:
        sign, callback = self.reader.sign, self.options.callback
        record = record.in_users_sign(sign)
        if log:
            log(record)
        return bool(
            callback and callback(Iterate(*record, self.reader.values(v), self.reader.names))
        )

    def _attempt(
        self, method: Method, start: Point | None, monitor: Monitor
    ) -> tuple[Point | None, str]:
        """The method's point, or the best so far and the reason that it stopped."""
        model = monitor.model
        try:
            return method(model, start, monitor), ""
        except (Stop, KeyboardInterrupt, cp.SolverError) as reason:
            if isinstance(reason, KeyboardInterrupt):
                self.clock.interrupt()
            failed = isinstance(reason, cp.SolverError) and not isinstance(reason, Unproved)
            if failed and monitor.best is None:
                raise
            if not self.discrete:
                v = model.clip(start.v) if start else model.centre
                monitor.offer(Point(model.completed(v)))
            return monitor.best, str(reason)

    def _recountable(self, point: Point | None, monitor: Monitor) -> tuple[Point | None, str]:
        """The point clear of jumps and walls, and what the user must know if it is not."""
        if point is None:
            return None, ""
        v, remark = survive_recount(self.reader, monitor.model, point.v, self.discrete)
        return replace(point, v=v), remark

    def _certified(self, point: Point | None, monitor: Monitor) -> tuple[Point | None, Certificate]:
        """The point with its certificate. A search's point that is not feasible is no answer."""
        if point:
            try:
                certificate = self._judged(point, monitor)
            except KeyboardInterrupt:
                self.clock.interrupt()
                certificate = self._judged(point, monitor)
            is_search = self.discrete or _is_searched(monitor) or monitor.model.has_integers
            if certificate.feasible or not is_search:
                return point, certificate
        return None, no_point(monitor.bound)

    def _judged(self, point: Point, monitor: Monitor) -> Certificate:
        case = (monitor.model, self.reader.evaluate, point, monitor.bound, self.options.tol)
        if self.discrete or _is_searched(monitor):
            return judge_searched(*case, on_levels=self.discrete)
        return judge(*case, monitor.backend())

    def _status(self, model: Model, certificate: Certificate, stop: str) -> str:
        if certificate.optimal:
            return "optimal"
        if self.discrete or model.is_broken:
            return "feasible" if certificate.feasible and not stop else "limit"
        return "stationary" if certificate.stationary and not stop else "limit"

    def write(self, result: Result) -> None:
        """Leave the last result in the problem, as a CVXPY solver would."""
        point = self.point
        if point and not self._has_duals:
            point = Point(point.v)
        outcome = (result.status, result.value, result.iterations, self.clock.elapsed)
        write_answer(self.reader, point, *outcome)
        if result.status == "limit":
            text = f"Solution may be inaccurate: {result.message}."
            warnings.warn(text, LimitWarning, _users_frame())


def as_written(
    certificate: Certificate, reader: Reader, model: Model, point: Point | None, tol: float
) -> Certificate:
    """The certificate, allowing for any quadratic forms that the reader had to repair."""
    if not reader.repairs:
        return certificate
    if point is None:
        return no_point(Bound())
    seen = reader.evaluate_unrepaired(point.v)
    return without_repairs(certificate, model, point.v, seen, reader.repair_allowance(model), tol)


def _is_searched(monitor: Monitor) -> bool:
    return monitor.model.is_broken and monitor.method in ("search", "global")


def _users_frame() -> int:
    """The stack level, for a warning from the caller, of the first frame outside the libraries."""
    frames = traceback.walk_stack(sys._getframe(1))
    names = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    libraries = ("cvxpar.", "cvxpy.", "contextlib")
    return 1 + len(list(takewhile(lambda name: name.startswith(libraries), names)))


def _message(status: str, stop: str, model: Model, point: Point | None) -> str:
    if point is None:
        return "; ".join(filter(None, [stop, "no feasible point was found, though one may exist"]))
    if status == "limit" or stop == INTERRUPTED:
        return stop or "the method ended without reaching tol"
    return _advice(model.with_steps(point.v), point)


def _advice(model: Model, point: Point) -> str:
    """A warning when the levels look too narrow for the answer."""
    terms = [term for term in model.terms if term.par.levels.shape[-1] > 4 and term.weight.any()]
    if not terms:
        return ""
    outer = []
    for term in terms:
        z, (low, high) = term.snapped(point.v), term.par.levels.T[[0, -1]]
        # An outer level at 0 is a sign constraint, where entries are meant to gather.
        outer.append(((z <= low) & (low != 0)) | ((z >= high) & (high != 0)))
    share = np.concatenate(outer).mean()
    if share <= 0.5:
        return ""
    return f"{share:.0%} of entries are on or past the outer levels; wider levels may fit better"
