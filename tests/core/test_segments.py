"""PARs with jumps and gaps, and stacks of PARs, against their rows taken one by one."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from segment_cases import random_rows, row_value

import cvxpar

INF = np.inf
FEE = cvxpar.piecewise([(0, 0, 0, 0), (0, 100, 0.02, 5)])
SIZE = cvxpar.allowed([0, (0.02, 0.2)])
GRID = np.arange(-48, 49) / 8
seeds = st.integers(0, 2**32 - 1)


def best_by_rows(rows, v, t):
    """The least prox objective, from each row's own minimiser."""
    start, end, slope, intercept = np.array(rows).T[:, :, None]
    z = np.clip(v - t * slope, start, end)
    return np.min(t * (slope * z + intercept) + (z - v) ** 2 / 2, axis=0)


def random_par(rng):
    levels = rng.choice(GRID, rng.integers(1, 7), replace=False)
    family = rng.choice([cvxpar.convex, cvxpar.ridge, cvxpar.nonconvex, cvxpar.allowed, None])
    return family(levels) if family else cvxpar.piecewise(random_rows(rng))


@given(seeds)
def test_the_value_is_that_of_the_lowest_row(seed):
    rng = np.random.default_rng(seed)
    rows, x = random_rows(rng), np.r_[GRID, rng.uniform(-7, 7, 50)]
    assert cvxpar.piecewise(rows).value(x) == pytest.approx(row_value(rows, x), abs=1e-12)


@given(seeds, st.sampled_from([0, 0.01, 0.3, 1, 20]))
def test_the_prox_is_a_global_minimiser(seed, t):
    rng = np.random.default_rng(seed)
    rows, v = random_rows(rng, most=12), np.r_[GRID, rng.uniform(-30, 30, 50)]
    for step in (t, t * rng.random(v.size)):
        z = cvxpar.piecewise(rows).prox(v, step)
        assert np.isfinite(value := row_value(rows, z)).all()
        assert step * value + (z - v) ** 2 / 2 == pytest.approx(best_by_rows(rows, v, step), 1e-11)


@given(seeds)
def test_the_conjugate_and_the_envelope(seed):
    rows = random_rows(rng := np.random.default_rng(seed))
    par, y = cvxpar.piecewise(rows), rng.uniform(-4, 4, 40)
    expected = np.max([(y - a) * np.where(y > a, end, start) - c for start, end, a, c in rows], 0)
    assert par.conjugate(y) == pytest.approx(expected, abs=1e-11)
    if par.slopes[0] <= par.slopes[-1]:
        assert par.envelope().is_convex
        assert par.envelope().conjugate(y) == pytest.approx(expected, abs=1e-11)


@given(seeds)
def test_the_shape_facts(seed):
    rows = np.round(random_rows(np.random.default_rng(seed), most=3), 9)
    par = cvxpar.piecewise(rows)
    x = np.unique(np.add.outer(np.r_[GRID, par.breakpoints].round(9), [-1e-4, 0, 1e-4]))
    value = row_value(rows, x)
    first, last = np.flatnonzero(np.isfinite(value))[[0, -1]]
    x, value = x[first : last + 1], value[first : last + 1]
    if np.isinf(value).any():
        assert not (par.is_convex or par.is_quasiconvex)
        return
    slopes = np.diff(value) / np.diff(x)
    assert par.is_convex == (np.all(np.diff(slopes) > -1e-4) and np.all(np.abs(slopes) < 10))
    assert par.is_quasiconvex == (not np.any((np.cumsum(slopes > 1e-6) > 0) & (slopes < -1e-6)))


def test_the_subdifferential_opens_on_the_side_of_a_jump_or_a_gap():
    low, high = FEE.subdifferential([0, 50, 100, -1])
    np.testing.assert_equal(low, [-INF, 0.02, 0.02, np.nan])
    np.testing.assert_equal(high, [INF, 0.02, INF, np.nan])
    np.testing.assert_equal(SIZE.subdifferential([0.01, 0.02]), [[np.nan, -INF], [np.nan, 0]])
    discount = cvxpar.piecewise([(0, 10, 3, 0), (10, 20, 2, 0)])
    assert discount.subdifferential(10) == (-INF, 2)


def test_levels():
    assert cvxpar.allowed((1, 0)).levels.tolist() == [0, 1]
    assert not (SIZE.levels.size or cvxpar.l0().levels.size)
    assert cvxpar.piecewise([(0, 9, 1, 0)], levels=[3, 0]).round(2) == 3
    np.testing.assert_equal(SIZE.slopes, [-INF, np.nan, 0, INF])
    with pytest.raises(ValueError, match="no levels"):
        SIZE.round(0.1)


def test_a_convex_piecewise_is_a_dcp_atom():
    tariff = cvxpar.piecewise([(0, 0.3, 0.1, 0), (0.3, 1, 0.7, 0.03 - 0.21), (1, INF, 2, -1.48)])
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(tariff(x) - x)).solve(cp.CLARABEL) == pytest.approx(-0.48)


@pytest.mark.parametrize(
    ("build", "rows", "message"),
    [
        (cvxpar.piecewise, [], "segments is empty"),
        (cvxpar.piecewise, [(0, 1, 0, 0), (3, 2, 0, 0)], r"segments\[1\] is reversed"),
        (cvxpar.piecewise, [(0, 1, np.nan, 0)], r"segments\[0\] contains NaN"),
        (cvxpar.piecewise, [(0, 1, 0, INF)], r"segments\[0\] has an infinite"),
        (cvxpar.piecewise, [(INF, INF, 0, 0)], r"segments\[0\] lies at infinity"),
        (cvxpar.piecewise, (0, 1, 0, 0), r"segments\[0\] must be a row \(start"),
        (lambda rows: cvxpar.piecewise(rows, [2]), [(0, 1, 0, 0)], "levels holds 2"),
        (cvxpar.allowed, [], "pieces is empty"),
        (cvxpar.allowed, [0, (2, 1)], r"pieces\[1\] is reversed"),
        (cvxpar.allowed, [0, 1, np.nan], r"pieces\[2\] contains NaN"),
        (cvxpar.allowed, [(0, 1, 2)], r"pieces\[0\] must be a number or a pair"),
        (cvxpar.allowed, 3, "must be a list"),
        (cvxpar.allowed, [0, range(2, 4)], r"pieces\[1\] is a range"),
        (cvxpar.stack, [], "pars is empty"),
        (cvxpar.stack, [FEE, 1], r"pars\[1\] must be a PAR"),
        (cvxpar.stack, [[FEE], [FEE, SIZE]], r"pars\[1\] has shape"),
    ],
)
def test_a_bad_row_is_named(build, rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(rows)


def test_equality_and_pickles():
    assert cvxpar.l0() == cvxpar.piecewise([(-INF, 0, 0, 1), (0, 0, 0, 0), (0, INF, 0, 1)])
    assert cvxpar.allowed([0, 1]) != cvxpar.piecewise([(0, 1, 0, 0)], levels=[0, 1])
    for par in (FEE, SIZE, cvxpar.l0()):
        assert pickle.loads(pickle.dumps(par)) == par == copy.deepcopy(par)
        assert b"_function" not in pickle.dumps(par)
    stack = pickle.loads(pickle.dumps(cvxpar.stack([FEE, SIZE])))
    assert stack.value([1, 1]).tolist() == [5.02, INF]


def test_the_atom_forgives_rounding_and_no_more():
    x, three = cp.Variable(2, value=[3 * 0.1, 0.1 + 0.2 + 1e-12]), cvxpar.allowed([0, 3])
    assert three.elementwise(x / 0.1).value.tolist() == [0, INF]
    assert cvxpar.l0()(cp.diff(x)).value == 0 and cvxpar.l0()(x - 0.3).value == 1
    x.value = np.array([0.3, 0.3 + 1e-6])
    assert cvxpar.l0()(cp.diff(x)).value == 1
    x.value = np.array([1e-300, 0.2 + 1e-9])
    assert cvxpar.l0()(x).value == 2 and SIZE.elementwise(x).value.tolist() == [INF, INF]


def test_the_plots_leave_jumps_and_gaps_open():
    pytest.importorskip("matplotlib").use("Agg")
    ax = cvxpar.piecewise([(0, 0, 0, 0), (0, 1, 1, 2), (2, 3, 0, 1)]).plot()
    line, hollow, filled = (each.get_xydata().tolist() for each in ax.lines)
    np.testing.assert_equal(line, [[0, 2], [1, 3], [np.nan] * 2, [2, 1], [3, 1], [np.nan] * 2])
    assert hollow == [[0, 2]] and filled == [[0, 0], [1, 3], [2, 1]]
    v, z = cvxpar.l0().plot_prox(2).lines[1].get_xydata().T
    assert np.all(z[np.abs(v) < 2] == 0) and np.nanmax(z) > 2


@pytest.mark.slow
@given(seeds)
def test_a_stack_is_its_pars_one_by_one(seed):
    rng = np.random.default_rng(seed)
    pars = [random_par(rng) for _ in range(6)]
    stack, v, t = cvxpar.stack(pars), rng.choice(np.r_[GRID, 20, -20], (9, 6)), rng.random((9, 1))
    x = cp.Variable(v.shape, value=v)
    for i, par in enumerate(pars):
        assert stack.value(v)[:, i] == pytest.approx(par.value(v[:, i]), abs=1e-12)
        z = np.array([stack.prox(v, t)[:, i], par.prox(v[:, i], t[:, 0])])
        ours, theirs = t[:, 0] * par.value(z) + (z - v[:, i]) ** 2 / 2
        assert ours == pytest.approx(theirs, abs=1e-11)
        assert stack.elementwise(x).value[:, i] == pytest.approx(par.elementwise(x[:, i]).value)
    assert stack.is_convex == all(par.is_convex for par in pars) == stack(x).is_convex()
    if levelled := [par for par in pars if par.levels.size]:
        rounded = cvxpar.stack(levelled).round(v[0, : len(levelled)])
        assert rounded.tolist() == [par.round(each) for par, each in zip(levelled, v[0])]


def test_a_stack_broadcasts_but_does_not_enlarge():
    column = cvxpar.stack([[FEE], [cvxpar.l0()]])
    assert column.value(np.ones((2, 3))).tolist() == [[5.02] * 3, [1] * 3]
    with pytest.raises(ValueError, match=r"\(2,\).*\(2, 1\)"):
        cvxpar.stack([FEE, SIZE])(cp.Variable((2, 1)))
    with pytest.raises(ValueError, match="broadcast"):
        column.value(1.0)


def test_one_long_par_does_not_pad_the_rest():
    pars = [cvxpar.convex([0, k + 1]) for k in range(500)] + [cvxpar.convex(range(5000))]
    stack = cvxpar.stack(pars)
    assert len(pickle.dumps(stack)) < 300_000
    assert stack.round(np.full(501, 400.2)).tolist() == [par.round(400.2) for par in pars]


@pytest.mark.parametrize(
    "par",
    [
        cvxpar.piecewise([(0, 0.7 + 0.1, 1, 0), (0.8, 2, 1, 1)]),
        cvxpar.PAR([0, 0.7 + 0.1, 0.8, 2], [0, 0.8, 1.8, 3]),
    ],
)
def test_a_rise_between_neighbouring_floats_is_not_rounding(par):
    assert not par.is_convex
    assert par.envelope().value([0.8, 1.4]) == pytest.approx([0.8, 1.9])


def test_lines_that_meet_a_flat_one_to_rounding_make_no_jump():
    x, y = np.array([0, 0.6, 0.9, 4]) * 1e-6, np.array([0.5, 0, 0, 3])
    slopes = np.diff(y) / np.diff(x)
    for noise in (-2e-16, 2e-16):
        intercepts = (y[:-1] - slopes * x[:-1]) * (1 + noise)
        assert cvxpar.piecewise(np.c_[x[:-1], x[1:], slopes, intercepts]).is_convex


def test_a_row_above_one_whole_line_leaves_no_trace():
    assert cvxpar.piecewise([(-np.inf, np.inf, -2, 1.5), (3, 4, 2, -1)]).value(0) == 1.5
