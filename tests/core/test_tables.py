"""Tables of rows: their labels, their overlaps, and the limit on their length."""

import copy
import itertools
import pickle
import tracemalloc
from collections import namedtuple

import numpy as np
import pytest
from segment_cases import row_value

import cvxpar
from cvxpar._core.base import inputs
from cvxpar._core.function import lower_envelope

NAMES = ["start", "end", "slope", "intercept"]
ROWS = np.array([(0, 0, 0, 0), (0, 10, 2, 5), (8, 12, -1, 30)], dtype=float)


class Frame:
    """Like one of polars, it yields its columns."""

    def __init__(self, rows, columns):
        self.rows = rows
        self.columns = columns

    def __iter__(self):
        return iter(self.rows.T)

    def to_numpy(self):
        return self.rows


def data_frame(rows, names):
    return pytest.importorskip("pandas").DataFrame(rows, columns=names)


def named_tuples(rows, names):
    return map(namedtuple("Row", [name.strip() for name in names])._make, rows)


TABLES = [
    Frame,
    data_frame,
    named_tuples,
    lambda rows, names: [row for _, row in data_frame(rows, names).iterrows()],
    lambda rows, names: np.rec.fromrecords(rows.tolist(), names=names),
    lambda rows, names: [dict(zip(names, row)) for row in rows],
]


@pytest.mark.parametrize("table", TABLES)
def test_labelled_columns_are_read_by_name(table):
    names = np.array(["Start", " end", "SLOPE ", "intercept", "note"])
    rows = np.column_stack([ROWS.astype(object), ["a", "b", "c"]])
    for order in map(list, list(itertools.permutations(range(5)))[::7]):
        par = cvxpar.piecewise(table(rows[:, order], names[order].tolist()))
        assert par.value([0, 5, 11]).tolist() == [0, 15, 19]


@pytest.mark.parametrize("table", TABLES[:-1])
@pytest.mark.parametrize("names", [list("abcd"), ["low", "high", "slope", "fee"]])
def test_other_columns_are_read_by_position(table, names):
    assert cvxpar.piecewise(table(ROWS, names)) == cvxpar.piecewise(ROWS)


@pytest.mark.parametrize("table", TABLES)
def test_labels_that_leave_a_doubt_are_refused(table):
    with pytest.raises(ValueError, match="no column named 'intercept', and 'slope' is out of"):
        cvxpar.piecewise(table(ROWS, ["start", "end", "fee", "slope"]))
    with pytest.raises(ValueError, match="more than one column named 'slope'"):
        cvxpar.piecewise(table(ROWS[:, [0, 1, 2, 3, 3]], [*NAMES, "Slope"]))


def test_a_dict_has_no_positions():
    with pytest.raises(ValueError, match=r"segments\[0\] must have the keys"):
        cvxpar.piecewise([{"start": 0, "end": 1, "rate": 2, "fee": 3}])


def overlapping(pattern, n):
    rng = np.random.default_rng(n)
    t = np.linspace(-1, 1, n)
    start = rng.uniform(-2, 1, n)
    slope = rng.standard_normal(n)
    noise = 1 + 1e-15 * rng.integers(-30, 30, (n, 2))
    tenths = np.sort(rng.integers(-20, 20, (n, 2))) / 10
    return {
        "random": np.c_[start, start + rng.random(n), slope, rng.random(n)],
        "nested": np.c_[-2 - t, 2 + t, 0 * t, t],
        "tangents": np.c_[-3 - t, 3 + t, -2 * t, t**2],
        "staggered": np.c_[t - 0.7, t + 0.7, -2 * t, t**2],
        "rays": np.c_[
            np.where(slope > 0, -np.inf, t), np.where(slope > 0, t, np.inf), -2 * t, t**2
        ],
        "pencil": np.c_[start - 1, np.where(slope > 0, 0.3, start + 3), slope, 1 - 0.3 * slope],
        "one line": np.c_[start, start + 1, noise * [0.1, 3]],
        "shared ends": np.c_[tenths, rng.integers(-4, 5, (n, 2)) / 10],
    }[pattern]


PATTERNS = ["random", "nested", "tangents", "staggered", "rays", "pencil", "one line"]


@pytest.mark.parametrize("pattern", [*PATTERNS, "shared ends"])
def test_the_lowest_of_many_overlapping_rows(pattern, monkeypatch):
    rows = overlapping(pattern, 150)
    x = np.r_[rows[:, :2][np.isfinite(rows[:, :2])], np.linspace(-5, 5, 999)]
    par = cvxpar.piecewise(rows)
    assert par.value(x) == pytest.approx(row_value(rows, x), abs=1e-11)
    monkeypatch.setattr(lower_envelope, "_FEW_ROWS", len(rows))  # no row is set aside
    assert par == cvxpar.piecewise(rows)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_overlapping_rows_take_about_linear_work(pattern, monkeypatch):
    def work(n):
        calls = itertools.count()
        monkeypatch.setattr(
            lower_envelope, "height", lambda e, x: (next(calls), e[0] * x + e[1])[1]
        )
        cvxpar.piecewise(overlapping(pattern, n))
        return next(calls)

    assert work(800) < 20 * work(100)


BUILDERS = [
    ("levels", cvxpar.convex),
    ("levels", cvxpar.nonconvex),
    ("levels", cvxpar.quasiconvex),
    ("levels", cvxpar.ridge),
    ("levels", cvxpar.lasso),
    ("levels", cvxpar.bridge),
    ("levels", cvxpar.scad),
    ("levels", cvxpar.mcp),
    ("levels", lambda many: cvxpar.interpolate(abs, many)),
    ("levels", lambda many: cvxpar.symmetric(many, [1])),
    ("levels", lambda many: cvxpar.PAR([0], [0], -1, 1, levels=many)),
    ("levels", lambda many: cvxpar.piecewise(ROWS, levels=many)),
    ("levels", lambda many: cvxpar.convex([many])),
    ("slopes", lambda many: cvxpar.symmetric([0], many)),
    ("slopes", lambda many: cvxpar.convex([0, 1], many)),
    ("breakpoints", lambda many: cvxpar.PAR(many, many, np.float64(-1), np.float64(1))),
    ("values", lambda many: cvxpar.PAR([0], many)),
    ("segments", cvxpar.piecewise),
    ("pieces", cvxpar.allowed),
]


@pytest.mark.parametrize(("name", "build"), BUILDERS)
def test_too_many_levels_are_refused_before_they_are_expanded(name, build, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_LEVELS", 1000)
    huge = [range(-(2**31), 2**31), range(2**70), itertools.count(), np.broadcast_to(1.0, 2**40)]
    for many in [*huge, list(range(1001))]:
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=rf"^{name} .* 1,000 .*Variable\(integer=True\)"):
                build(many)
            assert tracemalloc.get_traced_memory()[1] < 1e6
        finally:
            tracemalloc.stop()


def test_a_24_bit_range_is_within_the_limit():
    assert cvxpar.grid(1, 2**23).size == 2**24 + 1


def test_the_limit_itself_is_allowed(monkeypatch):
    monkeypatch.setattr(inputs, "MAX_LEVELS", 101)
    pars = [cvxpar.allowed(range(101)), cvxpar.symmetric(range(51), range(51))]
    assert {par.levels.size for par in [*pars, cvxpar.convex(cvxpar.grid(1, 50))]} == {101}
    with pytest.raises(ValueError, match="mirrored"):
        cvxpar.symmetric(range(52), range(52))
    with pytest.raises(ValueError, match="breakpoints has more"):
        cvxpar.PAR(np.arange(102.0), np.zeros(102))


@pytest.mark.parametrize("count", [100, 300])
@pytest.mark.parametrize("family", [cvxpar.nonconvex, cvxpar.bridge, cvxpar.convex, cvxpar.allowed])
def test_the_limit_does_not_apply_to_pickles(family, count, monkeypatch):
    par = family(range(count))
    monkeypatch.setattr(inputs, "MAX_LEVELS", 100)
    assert copy.deepcopy(par) == par
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        assert pickle.loads(pickle.dumps(par, protocol)) == par
