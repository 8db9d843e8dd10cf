"""One solve from end to end: problem, model, point, certificate, result, and back."""

import sys
import traceback
import warnings
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import cast

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._parse.reader import Reader
from cvxpar._parse.write_back import is_our_answer, write_answer
from cvxpar._proof.bound import Bound
from cvxpar._proof.certificate import Certificate, in_users_sign
from cvxpar._proof.judge import (
    Case,
    Rival,
    Status,
    no_point,
    status_of,
    without_optimum,
    without_repairs,
)
from cvxpar._proof.row_names import row_names
from cvxpar._proof.violations import violations
from cvxpar._result import Iterate, MethodName, Result
from cvxpar._routes import methods
from cvxpar._routes.router import route_for
from cvxpar._run.clock import INTERRUPTED, Clock, Stop
from cvxpar._run.history import History, Record
from cvxpar._run.options import Options
from cvxpar._run.progress import Display
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store
from cvxpar._run.trace import Trace, Tracer
from cvxpar._search.exact.branch_and_bound import Unsupported
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.composed_recount import within_compositions
from cvxpar._solvers.recount import survive_recount
from cvxpar._solvers.witnesses.evidence import examine, examine_searched
from cvxpar._solvers.witnesses.solver import Unproved

_REPAIRED = (
    "a quad_form's matrix has negative eigenvalues the size of its rounding, which stand in the "
    "way of a proof; clip them at 0"
)


class LimitWarning(UserWarning):
    """A solve stopped short. The text starts as CVXPY's does, so that one filter serves both."""


class Driver:
    """Solve one problem, once or along a path. `discrete` restricts it to the levels.

    The caller's user writes `prefix` before the name of a method. A driver that `may_show` its
    progress does so on a terminal, unless a callback may print there too.
    """

    def __init__(
        self,
        problem: cp.Problem,
        options: Options,
        discrete: bool = False,
        prefix: str = "",
        may_show: bool = True,
    ) -> None:
        self.clock = Clock(options.time_limit)
        is_first_order = options.method in ("admm", "pg", "apg")
        self.reader = Reader(problem, not is_first_order, discrete, methods.may_search(options))
        self.options = options
        self.discrete = discrete
        self._prefix = prefix
        self._may_show = may_show
        self.point: Point | None = None
        self._has_duals = False  # whether that point's duals mean anything
        self._has_solved = False
        self._has_solver_failed = False

    def solve(self) -> Result:
        """Read the problem as it is now, follow its route, and judge what that finds."""
        display = Display(self.options.verbose, self._may_show and not self.options.callback)
        tracer = Tracer(display.show_step, self.reader.sign)
        with display.watching(tracer.running):
            with tracer.step("reading") as entry:
                run = self._prepare(tracer, display)
                entry.outcome = _summary(run.model)
            stop = self._follow(run)
            with tracer.step("judging") as entry:
                status, certificate, message = self._judge(run, stop)
                entry.numbers = (certificate.value, certificate.lower_bound)
                source = f', for the point from "{run.store.source}"' if run.store.source else ""
                entry.outcome = status + (source if self.point else "")
        self._has_solved = True
        result = self._result(run, status, certificate, message, Trace(tracer.items))
        if self.options.verbose:
            print(result)
        return result

    def _prepare(self, tracer: Tracer, display: Display) -> Run:
        model = self.reader.read()
        options = self.options
        if self.discrete:
            method = methods.for_quantize(model, options)
        elif self.reader.has_turned_pars and methods.is_worth_a_search(model, options):
            method = "search"  # a revenue curve or a tariff, where a regularizer would get ADMM
        else:
            method = methods.for_solve(model, options, self._prefix)
        tracer.store = store = Store(model, options.tol, on_levels=self.discrete)
        history = History(self.clock, options.max_iter, partial(self._observe, display))
        run = Run(store, replace(options, method=method), self.clock, route_for, self._start(model))
        run.history = history
        run.tracer = tracer
        run.method = method
        if method == "auto":
            run.method = "newton" if model.is_convex else "admm"
        return run

    def _start(self, model: Model) -> Point | None:
        """Return the last answer of a path, or else the variables' values, if they are to be used.

        By default, values that cvxpar itself left are not, so a second call repeats the first.
        """
        warm_start = self.options.warm_start
        if warm_start is False:
            return None
        if self._has_solved:
            last = self.point
            if last is None or last.v.size != model.size:  # a Parameter has changed the rewriting
                return None
            return Point(last.v, last.multipliers, slopes=last.slopes)
        v = self.reader.layout.read()
        if not np.isfinite(v).any() or (warm_start is None and is_our_answer(self.reader, v)):
            return None
        v = model.completed(np.where(np.isfinite(v), v, model.centre))
        return Point(self.reader.with_states(v))

    def _observe(self, display: Display, record: Record, v: Array) -> bool:
        record = record.in_users_sign(self.reader.sign)
        display.show_iteration(record)
        callback = self.options.callback
        return bool(
            callback and callback(Iterate(*record, self.reader.values(v), self.reader.names))
        )

    def _is_searched(self, run: Run) -> bool:
        """Say whether the answer is one among discrete choices, where stationarity says nothing."""
        method = run.options.method
        is_lowered = method == "global" and run.model.is_discontinuous
        return self.discrete or method == "search" or is_lowered

    def _follow(self, run: Run) -> str:
        """Follow the route, and return the reason that it stopped short, if it did."""
        store = run.store
        stop = ""
        self._has_solver_failed = False
        try:
            self._ask(run)
            if self._is_searched(run) and store.best and not (run.has_iterations or store.verdict):
                run.note(store.best)
        except KeyboardInterrupt:
            self.clock.interrupt()
            stop = INTERRUPTED
        except (Stop, Unproved) as reason:
            stop = str(reason)
            self._has_solver_failed = isinstance(reason, Unproved)
        except cp.SolverError as reason:
            if store.best is None:
                raise
            stop = str(reason)
        if store.verdict or (store.answer and not stop):
            return stop
        if not stop and store.incumbent is None:
            stop = run.ending
        if stop and not self.discrete:
            v = run.model.clip(run.start.v) if run.start else run.model.centre
            store.offer(Point(self.reader.with_states(run.model.completed(v))))
        return stop

    def _ask(self, run: Run) -> None:
        """Follow the route. Where "global" has no solver to trust, its own tree follows."""
        options = run.options
        may_branch = options.method == "global" and not (options.solver or options.solver_options)
        try:
            ask(Goal.LEVELS if self.discrete else Goal.METHOD, run)
        except (ImportError, Unsupported) as refusal:
            if not (may_branch and self._branch(run)):
                raise
            if not _is_settled(run.store):
                limit = "the usual work" if options.time_limit is None else "time_limit"
                raise Stop(f"{limit} reached without a solver: {refusal}".rstrip(".")) from None
        model = run.model
        has_cones = (model.symbolic or model.cones) and (model.has_integers or not model.is_convex)
        if may_branch and has_cones and run.seconds_left > 0 and not _is_settled(run.store):
            self._branch(run)

    def _branch(self, run: Run) -> bool:
        """Run the tree that proofs are made with. Say whether it takes the problem."""
        # Imported on use, so that `python -m cvxpar.verify` does not find the checker loaded.
        from cvxpar._proof_file.optimum import search_by_tree

        assert run.tracer is not None
        with run.tracer.step("own branch and bound") as entry:
            if not search_by_tree(self.reader, run):
                entry.outcome = "declined: some atom is not one that it knows"
                return False
            entry.outcome = run.tracer.gains() or "no gain"
        return True

    def _judge(self, run: Run, stop: str) -> tuple[Status, Certificate, str]:
        """Leave the answer in `point`, and return its status, certificate and message."""
        model = run.model
        self.point = None
        if verdict := run.store.verdict:
            if verdict == "infeasible" and self.reader.has_repaired_constraints:
                return "limit", no_point(Bound()), _message("limit", _REPAIRED, model, None)
            return verdict, without_optimum(verdict), ""
        point = run.store.best if stop else run.store.answer or run.store.best
        point, remark = self._recountable(point, model)
        point, certificate = self._certified(point, run)
        stop = INTERRUPTED if self.clock.interrupted else stop
        is_discrete = self._is_searched(run) or model.is_discontinuous
        status = status_of(certificate, is_discrete, bool(stop))
        remarks = [_message(status, stop, model, point), remark if point else ""]
        self.point = point
        self._has_duals = certificate.stationary and not self.discrete
        certificate = as_written(
            certificate, self.reader, model, point, self.options.tol, self.discrete
        )
        if self.reader.repairs and status != "limit" and not certificate.optimal:
            status = "feasible"
            remarks.append(_REPAIRED)
        return status, certificate, "; ".join(filter(None, remarks))

    def _recountable(self, point: Point | None, model: Model) -> tuple[Point | None, str]:
        """Move the point clear of jumps and walls, and say what the user must know if it is not."""
        if point is None:
            return None, ""
        v, first = within_compositions(model, point.v, self.discrete)
        v, second = survive_recount(self.reader, model, v, self.discrete)
        remark = "; ".join(filter(None, [first, second]))
        return replace(point, v=self.reader.with_states(v)), remark

    def _certified(self, point: Point | None, run: Run) -> tuple[Point | None, Certificate]:
        """Certify the point. A search's point that is not feasible is no answer."""
        if point:
            try:
                certificate = self._certificate(point, run)
            except KeyboardInterrupt:
                self.clock.interrupt()
                certificate = self._certificate(point, run)
            if certificate.feasible or not (self._is_searched(run) or run.model.has_integers):
                return point, certificate
        return None, no_point(run.store.claim)

    def _certificate(self, point: Point, run: Run) -> Certificate:
        model = run.model
        store = run.store
        tol = self.options.tol
        rival = None if store.incumbent is None else Rival(store.incumbent, store.value, tol)
        case = Case(model, point.v, self.reader.evaluate, self.discrete, rival)
        if self._is_searched(run):
            evidence = examine_searched(case, model, point, store.claim)
        else:
            evidence = examine(
                case, point, store.claim, tol, default_backend(run), not self._has_solver_failed
            )
        return case.certificate(tol, *evidence)

    def _result(
        self, run: Run, status: Status, certificate: Certificate, message: str, trace: Trace
    ) -> Result:
        model = run.model
        point = self.point
        sign = self.reader.sign
        assert run.history is not None
        levels = (term.par.levels.ravel() for term in (*model.terms, *model.learned))
        return Result(
            status,
            float(model.quantization_rate(point.v)) if point else np.nan,
            in_users_sign(certificate, sign),
            cast(MethodName, run.method),
            run.history.array(sign),
            message,
            trace,
            self.reader.values(point.v) if point else {},
            np.unique(np.concatenate([[], *levels])),
            self.reader.names,
        )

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
    certificate: Certificate,
    reader: Reader,
    model: Model,
    point: Point | None,
    tol: float,
    on_levels: bool,
) -> Certificate:
    """Amend the certificate for any repaired quadratic forms, and add the user's names."""
    if point is None:
        return no_point(Bound()) if reader.repairs else certificate
    if reader.repairs:
        seen = reader.evaluate_unrepaired(point.v)
        allowance = reader.repair_allowance(model)
        certificate = without_repairs(certificate, model, point.v, seen, allowance, tol)
    missed = () if certificate.feasible else violations(reader, model, point.v, on_levels)
    return replace(certificate, violations=missed, _rows=row_names(reader, model, point.v))


def _is_settled(store: Store) -> bool:
    return bool(store.verdict or store.is_proved)


def _summary(model: Model) -> str:
    """Describe a model by what decides its route."""
    kind = "convex" if model.is_convex and not model.learned else "nonconvex"
    if model.is_discontinuous:
        kind = "nonconvex in a constraint" if model.ties else "discontinuous"
    counts = {
        "entries": model.size - sum(tie.entries.size for tie in model.ties),
        "integers": int(model.integer.sum()),
        "PAR terms": len(model.terms) + len(model.learned),
        "linear rows": len(model.rows),
        "other constraints": len(model.cones),
    }
    sizes = ", ".join(f"{name} {count}" for name, count in counts.items() if count)
    return f"{kind}; {sizes}"


def _users_frame() -> int:
    """Return the stack level of the first frame outside the libraries, as the caller sees it."""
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
    """Return a warning if the levels look too narrow for the answer."""
    terms = [term for term in model.terms if term.par.levels.shape[-1] > 4 and term.weight.any()]
    if not terms:
        return ""
    outer = []
    for term in terms:
        z = term.snapped(point.v)
        (low, high) = term.par.levels.T[[0, -1]]
        # An outer level at 0 is a sign constraint, where entries are meant to gather.
        outer.append(((z <= low) & (low != 0)) | ((z >= high) & (high != 0)))
    share = np.concatenate(outer).mean()
    if share <= 0.5:
        return ""
    return f"{share:.0%} of entries are on or past the outer levels; wider levels may fit better"
