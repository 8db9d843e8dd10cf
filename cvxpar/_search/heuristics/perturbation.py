"""Leaving a local minimum by moving entries to neighbouring levels."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import nearest, pick
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm
from cvxpar._proof.bound import allowed_gap
from cvxpar._run.run import Run
from cvxpar._solvers.first_order.polish import polish
from cvxpar._solvers.first_order.splitting import is_factorable
from cvxpar._solvers.witnesses.stopping import has_converged

_TRIALS = 30
_DEAR_TRIALS = 10  # where a polish has inequalities or cones to meet
_IMPROVEMENT = 1e-7  # a smaller relative gain may be the same minimum, solved again


def perturb(run: Run) -> None:
    """Improve the best point: send an entry or two to a neighbouring level, and polish.

    Entries off the levels go first, to the further of the two levels around them.
    """
    model = run.model
    trials = _TRIALS if is_factorable(model) else _DEAR_TRIALS
    terms = [t for t in model.terms if isinstance(t, DirectTerm) and np.diff(t.par.levels).any()]
    terms = [term for term in terms if not term.par.is_convex]
    rng = np.random.default_rng(run.options.seed)
    moves: list[tuple[int, float]] = []
    pending = []
    value = np.inf
    if not terms:
        return
    # A polish costs more as the problem grows, and one move matters less.
    for _ in range(int(trials * min(1, np.sqrt(30 / model.size)))):
        if run.store.best is None or run.store.value == np.inf:
            return
        if has_converged(run, run.store.best):
            return
        noise = allowed_gap(model, run.store.best.v, run.store.value, _IMPROVEMENT)
        if run.store.value < value - noise:
            value = run.store.value
            moves = _moves(terms, run.store.best.v, rng, trials)
            pending = moves[::-1]
        v = run.store.best.v.copy()
        if pending:
            chosen = [pending.pop()]
        else:
            chosen = [moves[i] for i in rng.integers(len(moves), size=2)]
        for entry, target in chosen:
            v[entry] = target
        polish(model, Point(model.clip(v)), run, rounds=3)


def _moves(
    terms: list[DirectTerm], v: Array, rng: np.random.Generator, count: int
) -> list[tuple[int, float]]:
    """Return up to `count` pairs (entry, new value), the shortest moves first."""
    entries = []
    targets = []
    lengths = []
    for term in terms:
        z = term.argument(v)
        levels = term.par.levels
        closest = nearest(levels, z)
        for index in (closest - 1, closest + 1):
            level = pick(levels, index.clip(0, levels.shape[-1] - 1))
            rows = np.flatnonzero(level != pick(levels, closest))
            entries.append(term.column[rows])
            targets.append(term.inverse(level[rows], rows))
            lengths.append(np.abs(level - z)[rows] * rng.uniform(1, 1.01, rows.size))
    order = np.argsort(np.concatenate(lengths))[:count]
    return list(zip(np.concatenate(entries)[order], np.concatenate(targets)[order]))
