"""Moving an answer by a hair, so that ``par.value(expr.value)`` gives what the result charged.

An argument counts as at an edge within a tolerance, but the user's recount has none. So each goes a
small margin to the cheap side of its jump or the inside of its wall, or right onto its lone point.
"""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import scaled
from cvxpar._core.base.precision import EPS, TINY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.standard_form import Dimensions, StandardForm
from cvxpar._core.model.terms import DirectTerm
from cvxpar._parse.edges import Edges, edges_at
from cvxpar._parse.reader import Reader
from cvxpar._proof.bound import allowed_gap
from cvxpar._run.clock import Clock
from cvxpar._solvers.backends.native import run_highs

_MARGIN = 16 * EPS  # of a row's terms, and more for long rows: any order of summing stays inside
_PASSES = 3  # each gains about seven digits
_SHORTFALL_COST = 1e5  # of missing a target, where a free entry's move costs 1
_KINK_COST = 1e2  # of moving an entry that is on a kink or a bound, in the same units
_FAR = 1e9  # times the move that is needed: a limit that is further away cannot bind
_MANY = 5000  # entries
_TRIALS = 400  # the most random changes of the last digits
_TRIAL_WORK = 1e7  # the most that those trials times the numbers in each may come to
_BESIDE = 1e-7  # of an argument's terms: the margin that a search leaves beyond a jump is less
HARMLESS = 1e-7  # of the objective: the most that the move may cost


def survive_recount(reader: Reader, model: Model, v: Array, on_levels: bool) -> tuple[Array, str]:
    """Move v so that the user's recount agrees with the result.

    Return the moved point, and what to tell the user if some argument cannot be moved.
    """
    v, remark = _clear_of_edges(reader, model, v, on_levels)
    return v, "; ".join(filter(None, [remark, _open_sides(model, v)]))


def _open_sides(model: Model, v: Array) -> str:
    """Say so if a PAR that is pushed up has an argument just beyond a jump."""
    count = 0
    for term in (tie.term for tie in model.ties if tie.is_pushed_up):
        f = term.pieces
        z = term.argument(v)
        knot = f.nearest_knot(z, 0.0)
        left, right = np.isinf(f.side_slopes(knot))
        is_near = np.abs(z - knot) <= _BESIDE * (abs(term.matrix) @ (np.abs(v) + model.units.step))
        count += np.sum(is_near & np.where(z < knot, left, right & (z > knot)))
    if not count:
        return ""
    return (
        f"{_arguments(count)} a small margin beyond a jump, since the value there is approached "
        "and never attained; cvxpar.allowed can set a least size or distance"
    )


def _clear_of_edges(reader: Reader, model: Model, v: Array, on_levels: bool) -> tuple[Array, str]:
    """Move the affine arguments that are at a jump, a gap or a wall."""
    edges = edges_at(reader.trees.edged, reader.layout, v)
    if edges is None:
        return v, ""
    value = score(model, v)
    if value == np.inf:
        return v, ""
    if not (model.is_discontinuous or edges.wrong(v).any()):
        return v, ""
    ceiling = value + allowed_gap(model.with_steps(v), v, value, HARMLESS)

    def better(new: Array) -> Array:
        new = model.completed(new)
        is_kept = not (on_levels and model.quantization_rate(new) < 1)
        return new if is_kept and score(model, new) <= ceiling else v

    v = better(_with_single_entries_moved(edges, model, v))
    mover = _Mover(edges, model, v, on_levels)
    v = better(mover.moved(v, model.coupling))
    is_pinned = edges.is_jump & mover.is_movable & (mover.shortfall(v) > mover.margin / 2)
    if edges.wrong(v).any():  # a constraint can spare a hair, where a jump cannot
        v = better(mover.moved(v, LinearRows.none(v.size)))
        v = better(mover.with_lucky_digits(v))
    return v, _remark(int(edges.wrong(v).sum()), int(is_pinned.sum()))


def _remark(wrong: int, pinned: int) -> str:
    if wrong:
        return (
            f"{_arguments(wrong)} pinned to a jump, gap or wall and charged as being on it, but "
            "off it by rounding, so a recount with par.value differs"
        )
    if pinned:
        return f"{_arguments(pinned)} pinned to a jump by the constraints, with no margin"
    return ""


def _arguments(count: int) -> str:
    return "1 PAR argument is" if count == 1 else f"{count} PAR arguments are"


def _with_single_entries_moved(edges: Edges, model: Model, v: Array) -> Array:
    """Try the floats beside each entry whose scaling or shift takes it past its edge."""
    matrix = edges.matrix
    rows = np.flatnonzero(edges.wrong(v) & (np.diff(matrix.indptr) == 1))
    rows = rows[~model.integer[matrix.indices[matrix.indptr[rows]]]]
    at = matrix.indptr[rows]
    column = matrix.indices[at]
    visible = EPS / 4 * edges.size[rows] / np.abs(matrix.data[at])  # beside a large shift
    step = np.maximum(np.spacing(np.abs(v[column])), visible)
    best = v.copy()
    if not rows.size:
        return best
    waiting = np.ones(rows.size, dtype=bool)
    for count in (1, -1, 2, -2, 3, -3, 4, -4, 8, -8, 32, -32):
        trial = best.copy()
        trial[column[waiting]] += count * step[waiting]
        trial = model.clip(trial)
        is_mended = waiting & ~edges.wrong(trial)[rows]
        best[column[is_mended]] = trial[column[is_mended]]
        waiting &= ~is_mended
        if not waiting.any():
            break
    return best


class _Mover:
    """Move the arguments that mix entries, by linear programs in units of the move itself."""

    def __init__(self, edges: Edges, model: Model, v: Array, on_levels: bool) -> None:
        self.edges = edges
        self.model = model
        self.may_fall, self.may_rise, self.is_on_kink = freedom(model, v, on_levels)
        counts = np.diff(edges.matrix.indptr)
        is_free = self.may_fall | self.may_rise
        self.is_movable = (counts > 1) & (abs(edges.matrix) @ is_free > 0)
        self.margin = (_MARGIN + EPS * np.sqrt(counts)) * edges.size * (edges.side != 0)
        self.unit = np.abs(v) + model.units.step
        self.row_unit = abs(edges.matrix) @ self.unit + edges.size + TINY

    def shortfall(self, v: Array) -> Array:
        """Return how far each argument falls short of its margin, or lies from its lone point."""
        offsets = self.edges.offsets(v)
        side = self.edges.side
        return np.where(side == 0, np.abs(offsets), self.margin - side * offsets)

    def moved(self, v: Array, rows: LinearRows) -> Array:
        """Return v after the least move that clears the edges and leaves these `rows` no worse."""
        tied = np.concatenate([np.zeros(0, dtype=int), *(tie.entries for tie in self.model.ties)])
        rows = rows.take(abs(rows.matrix) @ np.isin(np.arange(v.size), tied) == 0)
        is_free = self.may_fall | self.may_rise
        # Entries on kinks are the last to move, so a large program first does without them.
        is_large = np.count_nonzero(is_free & self.is_on_kink) > _MANY
        first = [is_free & ~self.is_on_kink] if is_large else []
        for may_move in (*first, *[is_free] * _PASSES):
            shortfall = self.shortfall(v) * self.is_movable
            if not np.any(shortfall > self.margin / 2):
                break
            length = np.max(shortfall / self.row_unit)
            new = self.model.clip(v + self._least_move(v, rows, length, may_move))
            if np.array_equal(new, v) and may_move is is_free:
                break
            v = new
        return v

    def _least_move(self, v: Array, rows: LinearRows, length: float, may_move: Array) -> Array:
        edges = self.edges
        at = np.flatnonzero(self.is_movable)
        sign = np.where(edges.side == 0, 1, -edges.side)
        factor = (sign / self.row_unit)[at]
        wanted = (edges.side * self.margin - edges.offsets(v))[at] * factor / length
        targets = LinearRows(scaled(edges.matrix[at], factor), -wanted, edges.side[at] == 0)

        row_unit = abs(rows.matrix) @ self.unit + TINY
        slack = np.maximum(-rows.value(v), 0) * ~rows.equal / (row_unit * length)
        limits = LinearRows(scaled(rows.matrix, 1 / row_unit), -slack, rows.equal)

        every = targets.joined(limits.take(slack < _FAR))
        used = np.intersect1d(every.matrix.indices, np.flatnonzero(may_move))
        matrix = scaled(every.matrix[:, used], columns=self.unit[used])
        form = self._program(matrix, every, at.size, used)
        x = run_highs(form, {"solver": "simplex"}, Clock()).x
        move = np.zeros(v.size)
        if x is not None:
            move[used] = length * self.unit[used] * (x[: used.size] - x[used.size : 2 * used.size])
        return move

    def _program(self, matrix: Matrix, rows: LinearRows, soft: int, used: Array) -> StandardForm:
        """Build the linear program for the least move.

        Its variables are each entry's rise and fall, and the misses of the first `soft` rows.
        """
        misses = sp.eye_array(len(rows), soft)
        order = np.argsort(~rows.equal, kind="stable")
        A = sp.hstack([matrix, -matrix, misses, -misses], format="csr")[order]
        weight = np.where(self.is_on_kink[used], _KINK_COST, 1.0)
        cost = np.r_[weight, weight, np.full(2 * soft, _SHORTFALL_COST)]
        is_open = np.r_[self.may_rise[used], self.may_fall[used], np.ones(2 * soft, dtype=bool)]
        cones = Dimensions(int(rows.equal.sum()), int((~rows.equal).sum()))
        lower = np.zeros(cost.size)
        upper = np.where(is_open, np.inf, 0.0)
        integer = np.zeros(cost.size, dtype=bool)
        b = -rows.offset[order]
        return StandardForm(None, cost, 0.0, sp.csc_array(A), b, cones, lower, upper, integer)

    def with_lucky_digits(self, v: Array) -> Array:
        """Change the last digits of free entries at random, and keep what mends arguments.

        Whether a sum lands exactly on a point is a matter of chance.
        """
        edges = self.edges
        rng = np.random.default_rng(0)
        is_free = self.may_fall & self.may_rise & ~self.is_on_kink
        wrong = edges.wrong(v)
        for _ in range(int(min(_TRIALS, _TRIAL_WORK / (v.size + edges.matrix.nnz)))):
            rows = edges.matrix[wrong & self.is_movable]
            entries = np.unique(rows.indices[is_free[rows.indices]])
            if not entries.size:
                break
            entries = rng.choice(entries, rng.integers(1, min(entries.size, 4) + 1), replace=False)
            trial = v.copy()
            trial[entries] += rng.integers(-4, 5, entries.size) * np.spacing(v[entries])
            now = edges.wrong(trial)
            if now.sum() < wrong.sum():
                v = trial
                wrong = now
        return v


def freedom(model: Model, v: Array, on_levels: bool) -> tuple[Array, Array, Array]:
    """Mark the entries that may fall by a hair, that may rise, and that are on a kink or bound."""
    is_held = model.integer.copy()
    for learned in model.learned:
        is_held[learned.step] = True
        if learned.offset is not None:
            is_held[learned.offset] = True
    may_fall = v > model.box[0]
    may_rise = v < model.box[1]
    is_on_kink = ~(may_fall & may_rise)
    for term in model.with_steps(v).terms:
        if isinstance(term, DirectTerm):
            z = term.argument(v)
            is_barred = np.isinf(term.pieces.side_slopes(z))
            below, above = np.where(term.scale > 0, is_barred, is_barred[::-1])
            may_fall[term.column[below]] = False
            may_rise[term.column[above]] = False
            is_on_kink[term.column[np.not_equal(*term.pieces.sides(z))]] = True
            is_held[term.column] |= on_levels and bool(term.par.levels.size)
    return may_fall & ~is_held, may_rise & ~is_held, is_on_kink
