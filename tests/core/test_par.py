import copy
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, pars
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar
from cvxpar import PAR

V = np.linspace(-9, 9, 721) + 1e-4
FAMILIES = [cvxpar.convex, cvxpar.quasiconvex, cvxpar.nonconvex]
STAND_INS = [cvxpar.ridge, cvxpar.lasso, cvxpar.bridge, cvxpar.scad, cvxpar.mcp]


def assert_prox_is_global(par, v, t):
    z = par.prox(v, t)
    t = np.broadcast_to(t, v.shape)
    candidates = np.r_[par.breakpoints, np.linspace(-60, 60, 2401), z]
    candidates = candidates[np.isfinite(par.value(candidates))]
    brute = (t[:, None] * par.value(candidates) + (candidates - v[:, None]) ** 2 / 2).min(axis=1)
    assert np.isfinite(par.value(z)).all()
    assert np.all(t * par.value(z) + (z - v) ** 2 / 2 <= brute + 1e-10 * (1 + np.abs(brute)))


@pytest.mark.slow
@settings(max_examples=200)
@given(pars(), st.sampled_from([0.0, 0.03, 0.5, 1.0, 4.0]), st.booleans())
def test_prox_equals_brute_force(par, t, per_entry):
    v = np.r_[V[::9], par.breakpoints]
    assert_prox_is_global(par, v, t * np.linspace(0, 2, v.size) if per_entry else t)


@pytest.mark.parametrize("family", FAMILIES + STAND_INS)
@pytest.mark.parametrize("levels", [UNEVEN, cvxpar.grid(0.1, 3), [1, 2, 5], [-3, -1, 1, 2], [0.5]])
def test_prox_of_every_family(family, levels):
    for t in (0.01, 0.3, 5.0):
        assert_prox_is_global(family(levels), V[::4], t)


@pytest.mark.parametrize("lam", [0.2, 0.9, 3.0])
def test_prox_matches_the_papers_formulas(lam):
    size, sign = np.abs(V), np.sign(V)
    q, a = np.arange(4.0), np.array([0.5, 1, 3, np.inf])
    expected = sum(np.clip(size - lam * a[k] - q[k], 0, 1) for k in range(3))
    assert_allclose(cvxpar.symmetric(q, a).prox(V, lam), sign * expected, atol=1e-14)

    k = np.floor(size)
    if lam <= 1:
        expected = np.where(size >= k + 0.5 + lam / 2, size, np.maximum(size - lam, k))
    else:
        expected = np.maximum(np.round(size - lam / 2), 0)
    assert_allclose(cvxpar.quasiconvex(range(-12, 13)).prox(V, lam), sign * expected, atol=1e-14)

    low, middle = np.floor(V), np.floor(V) + 0.5
    expected = np.where(
        middle >= V, np.clip(V - lam, low, middle), np.clip(V + lam, middle, low + 1)
    )
    assert_allclose(cvxpar.nonconvex(range(-12, 13)).prox(V, lam), expected, atol=1e-14)


def test_ties_go_towards_zero_and_zero_is_positive():
    par = cvxpar.nonconvex([-2, -1, -0.0, 1, 2])
    halves = [-1.5, -0.5, 0.5, 1.5]
    assert_array_equal(par.round(halves), [-1, 0, 0, 1])
    assert_array_equal(par.prox(halves, 1), [-1, 0, 0, 1])
    assert cvxpar.nonconvex([-1, 1]).round(0) == cvxpar.nonconvex([-1, 1]).prox(0, 2) == -1
    for family in FAMILIES:
        par = family([-1, -0.0, 1])
        outputs = [
            par.prox([-0.0, -0.01], 0.1),
            par.prox(-0.0, 0),
            par.round(-0.1),
            par.value(-0.0),
        ]
        assert not any(np.signbit(output).any() for output in outputs)


@pytest.mark.parametrize("family", FAMILIES)
def test_shapes_nan_and_infinity(family):
    par = family(UNEVEN)
    v = V[:24].reshape(2, 3, 4) + 8
    assert_array_equal(par.prox(v, [0.1, 0.2, 0.3, 0.4])[..., 2], par.prox(v[..., 2], 0.3))
    assert np.ndim(par.prox(0.3, 1)) == np.ndim(par.value(0.3)) == np.ndim(par.round(0.3)) == 0
    assert par.prox(np.zeros((0, 2)), 1).shape == (0, 2)
    assert np.isnan([par.prox(np.nan, 1), par.value(np.nan), par.round(np.nan)]).all()
    assert par.value(np.inf) == np.inf
    assert par.prox(-np.inf, 1) == (-2 if par.is_convex else -np.inf)


@pytest.mark.parametrize("family", FAMILIES)
def test_prox_memory_is_a_few_arrays(family):
    par, v = family(np.arange(256) - 128), np.linspace(-200, 200, 10**6)
    tracemalloc.start()
    par.prox(v, 3.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * v.nbytes


@given(pars())
def test_conjugate_and_envelope_equal_brute_force(par):
    knots, values = par.breakpoints, par.value(par.breakpoints)
    y = np.linspace(-7, 7, 57) + 1e-3
    inside = (y >= par.slopes[0]) & (y <= par.slopes[-1])
    assert_allclose(
        par.conjugate(y), np.where(inside, (np.outer(y, knots) - values).max(1), np.inf)
    )
    if par.slopes[0] > par.slopes[-1]:
        with pytest.raises(ValueError, match="left_slope"):
            par.envelope()
        return
    envelope = par.envelope()
    assert envelope.is_convex
    assert np.all(envelope.value(V) <= par.value(V) + 1e-12)
    # The largest convex minorant is the biconjugate, whose lines have secant or end slopes.
    secants = (values - values[:, None]) / (knots - knots[:, None] + np.eye(knots.size))
    slopes = np.clip(secants.ravel(), par.slopes[0], par.slopes[-1])
    biconjugate = (np.outer(knots, slopes) - par.conjugate(slopes)).max(axis=1)
    assert_allclose(envelope.value(knots), biconjugate, atol=1e-10)


def test_family_values():
    assert_allclose(cvxpar.convex([2, 0, -1]).value([-1, 0, 1, 2, 2.01]), [0.5, 0, 1, 2, np.inf])
    assert_allclose(cvxpar.convex([1, 2, 4], [-1, 3]).value([1, 2, 4]), [1, 0, 6])
    assert_allclose(cvxpar.symmetric([0, 1], [2, 1]).value([-3, 0.5]), [4, 1])
    points = [-3, -1.5, -0.5, 0.25, 0.75, 1.5, 2.5, 4]
    assert_allclose(
        cvxpar.quasiconvex([-2, 0, 1, 3]).value(points), [2, 1, 0.5, 0.25, 0.5, 1, 1.5, 2.5]
    )
    assert_allclose(cvxpar.quasiconvex([-1, 1, 3]).value([-2, -1, 0, 1, 2, 3]), [1, 0, 0, 0, 1, 1])
    assert_allclose(
        cvxpar.nonconvex(UNEVEN).value(V), np.abs(V[:, None] - UNEVEN).min(1), atol=1e-14
    )
    assert_allclose(cvxpar.interpolate(np.square, [0, 1, 2]).value([-1, 1.5, 3]), [-1, 2.5, 7])
    stairs = cvxpar.interpolate(lambda x: abs(x) ** 0.5, [-4, 0, 1, 4], staircase=True)
    assert_allclose(stairs.value([-4, -2, -1, 0.25, 0.5, 1, 2.5, 4]), [2, 2, 1, 0.5, 1, 1, 2, 2])


def test_stand_ins_meet_their_penalties_and_attract_to_every_level():
    levels = cvxpar.grid(0.5, 2)
    size = np.abs(levels)
    expected = {
        cvxpar.ridge: size**2 / 2,
        cvxpar.lasso: size + 0.05 * size**2 / 4,
        cvxpar.bridge: size**0.5,
        cvxpar.scad: np.where(size <= 1, size, (2 * 3.7 * size - size**2 - 1) / (2 * 2.7)),
        cvxpar.mcp: size - size**2 / 6,
    }
    for family, values in expected.items():
        par = family(levels)
        assert_allclose(par.value(levels), values)
        assert par.is_quasiconvex and par.is_convex == (family in STAND_INS[:2])
        assert np.isfinite(par.value([-50, 50])).all()
        assert np.all(par.value(levels - 0.01) + par.value(levels + 0.01) > 2 * values + 1e-9)
    assert_allclose(cvxpar.lasso(cvxpar.grid(0.1, 1), rise=0).value(V), np.abs(V))


def test_facts():
    par = PAR([2, 0, 1, 3], [1, 0, 1, 3], left_slope=-1)
    assert_array_equal(par.breakpoints, [0, 1, 2, 3])
    assert_array_equal(par.slopes, [-1, 1, 0, 2, np.inf])
    assert_array_equal(par.levels, [0, 2, 3])
    assert par.is_quasiconvex and not par.is_convex and not cvxpar.nonconvex([0, 1]).is_quasiconvex
    low, high = par.subdifferential([0, 0.5, 1, 3, 4])
    assert_array_equal(low, [-1, 1, 0, 2, np.nan])
    assert_array_equal(high, [1, 1, 1, np.inf, np.nan])
    assert par.quantization_rate([0, 1, 2.01, 3]) == 0.5
    assert par.quantization_rate([0, 1, 2.01, 3], tol=0.02) == 0.75


def test_rounding_error_makes_no_kink():
    knots = cvxpar.grid(0.1, 3)
    par = PAR(knots, 0.3 * np.abs(knots) + 7, -0.3, 0.3)
    assert par.is_convex
    assert_array_equal(par.levels, [0])


def test_grid():
    assert_array_equal(cvxpar.grid(0.1, 0.3), np.arange(-3, 4) * 0.1)
    assert_array_equal(cvxpar.grid(2, 5), [-4, -2, 0, 2, 4])


@given(pars())
def test_immutable_hashable_and_picklable(par):
    for twin in (pickle.loads(pickle.dumps(par)), copy.deepcopy(par)):
        assert twin == par and hash(twin) == hash(par)
        assert_array_equal(twin.slopes, par.slopes)
        assert not twin.levels.flags.writeable
    assert par != cvxpar.convex([100, 101])
    with pytest.raises(AttributeError):
        par.levels = [0]
    with pytest.raises(ValueError, match="read-only"):
        par.breakpoints[0] = 1


def test_every_kind_of_sequence_gives_the_same_par():
    own = np.array([1.0, -1.0, 0.0])
    expected = cvxpar.convex(own)
    kinds = [(-1, 0, 1), range(-1, 2), {0, 1, -1}, np.int8(own), np.float32(own), pd.Series(own)]
    assert all(cvxpar.convex(levels) == expected for levels in [*kinds, sp.csr_array([own])])
    assert own.flags.writeable and own[0] == 1
    assert expected.prox(np.float32([0.75]), 1).dtype == np.float64


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cvxpar.convex([0, np.nan]), "levels contains NaN"),
        (lambda: cvxpar.nonconvex([]), "levels is empty"),
        (lambda: cvxpar.quasiconvex([0, 1, 1]), "levels has the repeated"),
        (lambda: cvxpar.convex([0, np.inf]), "levels contains infinity"),
        (lambda: cvxpar.convex([0, 1j]), "levels is complex"),
        (lambda: cvxpar.convex("012"), "levels must be a real"),
        (lambda: cvxpar.convex(None), "levels must be a real"),
        (lambda: cvxpar.convex(np.eye(2)), "one-dimensional"),
        (lambda: cvxpar.convex([0, 1, 2], [1]), "slopes must have length 2"),
        (lambda: cvxpar.convex([0, 1, 2], [2, 1]), "slopes must be increasing"),
        (lambda: cvxpar.symmetric([-1, 0, 1], [1, 2, 3]), "start at 0"),
        (lambda: cvxpar.symmetric([0, 1], [np.inf, 1]), "slopes must be finite"),
        (lambda: PAR([0, 1], [0]), "values must have length 2"),
        (lambda: PAR([0, 1], [0, 1], left_slope=np.inf), "left_slope"),
        (lambda: PAR([0, 1], [0, 1], levels=[2]), "between the walls"),
        (lambda: cvxpar.grid(1e-8, 1), "20,000,000"),
        (lambda: cvxpar.grid(0, 1), "step must be positive"),
        (lambda: cvxpar.bridge([0, 1], p=2), "p must be"),
        (lambda: cvxpar.interpolate(lambda x: np.nan, [0, 1]), "NaN"),
        (lambda: cvxpar.convex([0, 1]).prox(1, -1), "t must be nonnegative"),
        (lambda: cvxpar.convex([0, 1]).prox([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: cvxpar.convex([0, 1]).value(cp.Variable()), "CVXPY expression"),
        (lambda: cvxpar.convex([0, 1])(cp.Variable(complex=True)), "complex"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
