"""Direct calls to Clarabel, HiGHS and SCIP.

CVXPY's interfaces give no way to cancel them, and drop their bounds when they stop with no point.
"""

import contextlib
import ctypes
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.extras import require
from cvxpar._core.model.standard_form import Dimensions, StandardForm, TreeSearch
from cvxpar._run.clock import Clock

_BRIEF = 10_000  # nonzeros that Clarabel is through with before anyone would press Ctrl-C
_FAR = 1e8  # a limit, in a program whose other numbers are near 1
_INFINITE = 1e20  # to Clarabel
_OVERDUE = 0.2  # seconds past its limit, after which a solver is left to end by itself
SCIP_PIVOTS = "cvxpar/pivots"
_CVXPY_KEYWORDS = ("use_quad_obj", "accept_unknown")


@contextlib.contextmanager
def suppress_panic() -> Iterator[None]:
    """Leave the block quietly if Clarabel panics."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise


def run_clarabel(form: StandardForm, options: dict[str, Any], clock: Clock) -> Any:
    """Return Clarabel's solution, or None if it breaks down. The bounds on x are ignored.

    A limit that is very far away, such as an open gate's, spoils its accuracy. So those are left
    out unless the answer needs them.
    """
    is_limit = np.zeros(form.b.size, dtype=bool)
    is_limit[form.cones.zero : form.cones.zero + form.cones.nonneg] = True
    is_far = is_limit & (form.b > _FAR)
    if not is_far.any():
        return _run_clarabel(form, options, clock)
    raw = _run_without(is_far, form, options, clock)
    is_settled = raw is not None and "Solved" in str(raw.status) and np.all(raw.s[is_far] >= 0)
    is_infinite = is_limit & (form.b >= _INFINITE)  # dropping these itself, it may panic
    if is_settled or np.array_equal(is_far, is_infinite):
        return raw
    return _run_without(is_infinite, form, options, clock)


def _run_without(rows: Array, form: StandardForm, options: dict[str, Any], clock: Clock) -> Any:
    cones = replace(form.cones, nonneg=form.cones.nonneg - int(rows.sum()))
    A = sp.csc_array(sp.csr_array(form.A)[~rows])
    raw = _run_clarabel(replace(form, A=A, b=form.b[~rows], cones=cones), options, clock)
    if raw is None:
        return None
    solution = SimpleNamespace(**{name: getattr(raw, name) for name in dir(raw) if name[0] != "_"})
    solution.s = np.minimum(form.b, _INFINITE) * ("Infeasible" not in str(raw.status))
    solution.s -= form.A @ np.array(raw.x)
    solution.s[~rows] = raw.s
    solution.z = np.zeros(rows.size)
    solution.z[~rows] = raw.z
    return solution


def _run_clarabel(form: StandardForm, options: dict[str, Any], clock: Clock) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for name, value in options.items():
        try:
            if name not in _CVXPY_KEYWORDS:
                setattr(settings, name, value)
        except (AttributeError, TypeError) as error:
            raise TypeError(f"Clarabel refuses the setting {name}={value!r}.") from error
    diagonal = form.P.nnz == np.count_nonzero(form.P.diagonal())  # as for any sum of squares
    P = form.P if diagonal else sp.triu(form.P, format="csc")
    brief = form.A.nnz + P.nnz < _BRIEF and not form.cones.psd

    def work() -> Any:
        with suppress_panic():
            solver = clarabel.DefaultSolver(P, form.q, form.A, form.b, _cones(form.cones), settings)
            if not brief:
                if clock.seconds_left <= 0:
                    return None
                solver.set_termination_callback(lambda info: clock.seconds_left <= 0)
            return solver.solve()
        return None

    if brief:
        return work()
    try:  # it does not look at the clock while it orders and factors
        return clock.interruptible(work, lambda: None, max(clock.seconds_left, 0) + _OVERDUE)
    except TimeoutError:
        return None


def _cones(dims: Dimensions) -> list[Any]:
    return [
        *([clarabel.ZeroConeT(dims.zero)] if dims.zero else []),
        *([clarabel.NonnegativeConeT(dims.nonneg)] if dims.nonneg else []),
        *map(clarabel.SecondOrderConeT, dims.soc),
        *map(clarabel.PSDTriangleConeT, dims.psd),
        *(clarabel.ExponentialConeT() for _ in range(dims.exp)),
        *map(clarabel.PowerConeT, dims.p3d),
        *(clarabel.GenPowerConeT(alpha, 1) for alpha in dims.pnd),
    ]


def run_highs(form: StandardForm, options: dict[str, Any], clock: Clock) -> TreeSearch:
    """Solve a linear program, with or without integers, with HiGHS."""
    lp = highspy.HighsLp()
    highs = highspy.Highs()
    lp.num_row_, lp.num_col_ = form.A.shape
    lp.col_cost_ = form.q
    lp.col_lower_ = form.lower
    lp.col_upper_ = form.upper
    lp.row_lower_ = np.where(np.arange(form.b.size) < form.cones.zero, form.b, -np.inf)
    lp.row_upper_ = form.b
    lp.offset_ = form.offset
    matrix = lp.a_matrix_
    matrix.start_ = form.A.indptr
    matrix.index_ = form.A.indices
    matrix.value_ = form.A.data
    events = [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
    if form.integer.any():
        lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in form.integer]
        events = [highs.cbMipInterrupt]
    options = {"log_to_console": False, **options}
    file = options.pop("write_model_file", None)
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS refuses the option {name}={value!r}.")
    highs.passModel(lp)
    if form.start:
        highs.setSolution(form.start[0].size, form.start[0].astype(np.int32), form.start[1])
    if file:
        highs.writeModel(file)
    progress = _Progress(clock)
    for event in events:
        event.subscribe(progress.poll)
    highs.cbMipImprovingSolution.subscribe(progress.improved)

    def work() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # or its workers would outlive the interpreter

    # Its heuristics, its first linear program and a round of cuts do not look at the clock.
    try:
        clock.interruptible(work, lambda: None, options.get("time_limit", np.inf) + _OVERDUE)
    except KeyboardInterrupt:
        return TreeSearch(progress.x, -np.inf, "interrupted")
    except TimeoutError:
        bound = progress.bound if form.integer.any() and progress.bound < np.inf else -np.inf
        return TreeSearch(progress.x, bound, "time limit reached")
    info = highs.getInfo()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
    x = np.array(highs.getSolution().col_value) if found else None
    # Unless it has run its tree search, its node count is -1 and its bound an unset 0.
    failed = "error" in status or "unbounded" in status or info.mip_node_count < 0
    bound = info.mip_dual_bound if info.valid and not failed else -np.inf
    if status == "infeasible":
        bound = np.inf
    elif not bound < np.inf:
        bound = -np.inf
    return TreeSearch(x, bound, status)


class _Progress:
    """Hold the bound and the best point that HiGHS has reported so far."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.bound = -np.inf
        self.x: Array | None = None

    def poll(self, call: Any) -> None:
        self.bound = call.data_out.mip_dual_bound
        call.interrupt(self.clock.seconds_left <= 0)

    def improved(self, call: Any) -> None:
        self.x = np.array(call.data_out.mip_solution)


def run_scip(form: StandardForm, options: dict[str, Any], clock: Clock) -> TreeSearch:
    """Solve with SCIP a program with linear and second-order cone constraints, and a diagonal P.

    The option `SCIP_PIVOTS` limits the simplex iterations of the whole search.
    """
    pyscipopt = require("pyscipopt", "global", "Branch and bound on a nonlinear problem")
    scip = pyscipopt.Model()
    rows = sp.csr_array(form.A)
    scip.hideOutput()
    x = [
        scip.addVar(obj=cost, vtype="I" if whole else "C", lb=_finite(low), ub=_finite(high))
        for cost, whole, low, high in zip(form.q, form.integer, form.lower, form.upper)
    ]

    def row(i: int) -> Any:
        clock.check()
        at = slice(rows.indptr[i], rows.indptr[i + 1])
        return pyscipopt.quicksum(a * x[j] for a, j in zip(rows.data[at], rows.indices[at]))

    start = form.cones.zero + form.cones.nonneg
    for i in np.flatnonzero(form.b[:start] < np.inf).tolist():
        scip.addCons(row(i) == form.b[i] if i < form.cones.zero else row(i) <= form.b[i])
    for size in form.cones.soc:
        slacks = [scip.addVar(lb=None if k else 0) for k in range(size)]
        head, *tail = slacks
        for i, slack in enumerate(slacks, start):
            scip.addCons(slack == form.b[i] - row(i))
        scip.addCons(pyscipopt.quicksum(each * each for each in tail) <= head * head)
        start += size
    # A bound on each square alone takes far fewer cuts than one on their sum.
    for each, curvature in zip(x, form.P.diagonal()):
        if curvature:
            scip.addCons(each * each <= scip.addVar(obj=curvature / 2))
    if form.exclusive:
        for pair in zip(*form.exclusive):
            scip.addConsSOS1([x[j] for j in pair])
    scip.addObjoffset(form.offset)
    if form.start:
        known = scip.createPartialSol()
        for j, value in zip(*form.start):
            scip.setSolVal(known, x[j], value)
        scip.addSol(known)
        scip.setParam("heuristics/completesol/maxunknownrate", 1.0)
    options = dict(options)
    if pivots := options.pop(SCIP_PIVOTS, None):
        _limit_pivots(pyscipopt, scip, pivots)
    # Building the model took some of the time that the options allow.
    seconds = min(options.get("limits/time", np.inf), max(clock.seconds_left, 0), scip.infinity())
    for name, value in (options | {"limits/time": seconds}).items():
        try:
            scip.setParam(name, value)
        except KeyError as error:
            raise KeyError(f"SCIP has no parameter {name!r}.") from error
    scip.setParam("misc/catchctrlc", False)
    _print_errors_in_c(pyscipopt)

    def cancel() -> None:
        with contextlib.suppress(Exception):  # refused between two stages; it is asked again
            scip.interruptSolve()

    try:
        clock.interruptible(scip.optimizeNogil, cancel)
        status = scip.getStatus()
        bound = scip.getDualbound()
    except Exception as error:  # PySCIPOpt raises the bare class for numerical trouble
        status = str(error)
        bound = -np.inf
    if status == "userinterrupt" and not clock.interrupted:
        status = "iterationlimit"  # set by `_limit_pivots`
    best = scip.getBestSol() if scip.getNSols() else None
    if status == "infeasible":
        bound = np.inf
    elif not abs(bound) < scip.infinity():
        bound = -np.inf
    point = None if best is None else np.array([best[each] for each in x])
    return TreeSearch(point, bound, status)


def _print_errors_in_c(pyscipopt: Any) -> None:
    """Restore SCIP's own error printer.

    Once CVXPY has called SCIP, errors are printed by Python code that crashes without the GIL.
    PySCIPOpt has no call that undoes that.
    """
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(pyscipopt.scip.__file__).SCIPmessageSetErrorPrintingDefault()


def _limit_pivots(pyscipopt: Any, scip: Any, most: int) -> None:
    """Make SCIP stop once it has taken more than `most` simplex iterations.

    One node can take minutes, and SCIP has no setting that bounds its work but time.
    """

    def check(*_: Any) -> None:
        if scip.getNLPIterations() + scip.getNStrongbranchLPIterations() > most:
            scip.interruptSolve()

    kind = pyscipopt.SCIP_EVENTTYPE
    scip.attachEventHandlerCallback(check, [kind.NODEFOCUSED, kind.ROWADDEDLP, kind.LPSOLVED])
    scip.setParam("lp/iterlim", most)
    scip.setParam("branching/relpscost/inititer", most // 500 + 10)  # for each trial branch


def _finite(end: float) -> float | None:
    return end if np.isfinite(end) else None
