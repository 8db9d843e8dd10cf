"""Generators for the families of the public benchmarks, each in several spellings.

A family gives a dict from the name of a spelling to its problem. All have the same optimum. The
one named "booleans" is plain CVXPY, which a mixed-integer solver can take too.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpar


def minimum(cost, rules=()):
    return cp.Problem(cp.Minimize(cost), list(rules))


def buy_in(rng, n=300):
    """Least variance with least position sizes, drawn as by Frangioni and Gentile."""
    Q = np.triu(rng.uniform(1, 10, (n, n)), 1)
    Q += Q.T + np.diag(rng.uniform(4 * n, 1000 * n, n) / 100)
    mean, target = rng.uniform(0.002, 0.01, n), rng.uniform(0.004, 0.009)
    low, high = rng.uniform(0.075, 0.125, n), rng.uniform(0.375, 0.425, n)
    w, on = cp.Variable(n), cp.Variable(n, boolean=True)
    risk, rules = cp.quad_form(w, Q), [cp.sum(w) == 1, mean @ w >= target]
    sizes = cvxpar.stack([cvxpar.allowed([0, ends]) for ends in zip(low, high)])
    gates = [w >= cp.multiply(low, on), w <= cp.multiply(high, on)]
    return {"allowed": minimum(risk + sizes(w), rules), "booleans": minimum(risk, rules + gates)}


def long_short(rng, n=200, count=20):
    """Twenty positions of 2% to 15%, long or short, under a factor model."""
    F, own, mean = rng.normal(0, 0.08, (n, 8)), rng.uniform(0.15, 0.4, n), rng.normal(0, 0.004, n)
    w, long, short = cp.Variable(n), cp.Variable(n, boolean=True), cp.Variable(n, boolean=True)
    factors = cp.sum_squares(F.T @ w) + cp.sum_squares(cp.multiply(own, w))
    whole = cp.quad_form(w, F @ F.T + np.diag(own**2))
    sizes = cvxpar.allowed([0, (0.02, 0.15), (-0.15, -0.02)])(w) - mean @ w
    rules = [cp.sum(w) == 0.3, cvxpar.l0()(w) <= count]
    gates = [w >= 0.02 * long - 0.15 * short, w <= 0.15 * long - 0.02 * short, long + short <= 1]
    return {
        "factors": minimum(factors + sizes, rules),
        "covariance": minimum(whole + sizes, rules),
        "booleans": minimum(factors - mean @ w, [rules[0], *gates, cp.sum(long + short) <= count]),
    }


def subset(rng, rows=80, n=1000, count=8):
    """The best eight of a thousand correlated features, with a ridge."""
    X = rng.standard_normal((rows, n)) + rng.standard_normal((rows, 10)) @ rng.normal(
        0, 0.3, (10, n)
    )
    X /= np.linalg.norm(X, axis=0)
    y = X[:, :30] @ rng.standard_normal(30)
    b, on = cp.Variable(n), cp.Variable(n, boolean=True)
    loss = cp.sum_squares(X @ b - y / np.linalg.norm(y)) + 0.1 * cp.sum_squares(b)
    return {
        "l0": minimum(loss, [cvxpar.l0()(b) <= count]),
        "booleans": minimum(loss, [cp.abs(b) <= on, cp.sum(on) <= count]),
    }


def distances(rng, customers, sites):
    return np.linalg.norm(rng.random((customers, 1, 2)) - rng.random((sites, 2)), axis=2)


def warehouses(rng, customers=600, sites=80):
    """Opening fees and capacities, with about a tenth of the sites needed."""
    demand, fee = rng.uniform(1, 100, customers), rng.uniform(5000, 12_000, sites)
    cost, capacity = 10 * demand[:, None] * distances(rng, customers, sites), demand.sum() / 6
    share, on = cp.Variable(cost.shape, nonneg=True), cp.Variable(sites, boolean=True)
    fees = cvxpar.stack([cvxpar.piecewise([(0, 0, 0, 0), (0, capacity, 0, f)]) for f in fee])
    transport, load = cp.sum(cp.multiply(cost, share)), demand @ share
    served = cp.sum(share, axis=1) == 1
    counted = fee @ cvxpar.l0().elementwise(load)
    return {
        "fees": minimum(transport + fees(load), [served]),
        "l0": minimum(transport + counted, [served, load <= capacity]),
        "booleans": minimum(transport + fee @ on, [served, load <= capacity * on]),
    }


def quadratic_facilities(rng, customers=120, sites=30):
    """Facility location with squared shares, drawn as by Gunluk, Lee and Weismantel."""
    cost, fee = 50 * distances(rng, customers, sites), rng.integers(1, 100, sites)
    share, on = cp.Variable(cost.shape, nonneg=True), cp.Variable(sites, boolean=True)
    transport, served = cp.sum(cp.multiply(cost, cp.square(share))), cp.sum(share, axis=1) == 1
    counted = fee @ cvxpar.l0().elementwise(cp.sum(share, axis=0))
    return {
        "l0": minimum(transport + counted, [served]),
        "booleans": minimum(transport + fee @ on, [served, share <= on[None, :]]),
    }


def max_cut(rng, n=1000, degree=8):
    """Weights of 1 and -1 on a random graph, made convex by a shift of the diagonal."""
    upper = sp.triu(sp.random_array((n, n), density=degree / n, rng=rng), 1, format="csr")
    upper.data = rng.choice([-1.0, 1.0], upper.nnz)
    W = upper + upper.T
    shift = -1.000001 * np.linalg.eigvalsh(W.toarray())[0]
    Q, x, on = (
        sp.csc_array(W + shift * sp.eye_array(n)),
        cp.Variable(n),
        cp.Variable(n, boolean=True),
    )

    def cut(x, Q):
        return (cp.quad_form(x, Q, assume_PSD=True) - shift * n) / 4 - upper.sum() / 2

    sides = cvxpar.nonconvex([-1, 1])(x)
    return {
        "sparse": minimum(cut(x, Q) + sides),
        "dense": minimum(cut(x, Q.toarray()) + sides),
        "booleans": minimum(cut(2 * on - 1, Q)),
    }


def minimax_filter(rng, taps=50, bits=18):
    """The ripple of a lowpass filter, in steps of its word length."""
    edge, scale = rng.uniform(0.3, 0.5), 2.0 ** (bits - 1)
    band = np.r_[np.linspace(0, edge, 350), np.linspace(edge + 0.15, 1, 350)]
    A = np.cos(np.pi * np.outer(band, np.arange(taps))) * np.r_[1, np.full(taps - 1, 2)]
    words, ripple = cp.Variable(taps, integer=True, bounds=[-scale, scale]), cp.Variable()
    error = A @ words - scale * (band <= edge)
    return {
        "norm": minimum(cp.norm_inf(error)),
        "booleans": minimum(ripple, [cp.abs(error) <= ripple]),
    }


def few_switches(rng, steps=900, most=4):
    """Three modes follow a relaxed control's integral, each with four switches at most."""
    relaxed = np.repeat(rng.dirichlet(np.full(3, 0.3), 15), steps // 15, axis=0)
    b, on = cp.Variable(relaxed.shape), cp.Variable(relaxed.shape, boolean=True)

    def drift(b):
        return cp.max(cp.abs(cp.cumsum(b - relaxed, axis=0)))

    counts = [cvxpar.l0()(cp.diff(b[:, mode])) <= most for mode in range(3)]
    changes = cp.sum(cp.abs(cp.diff(on, axis=0)), axis=0) <= most
    return {
        "l0": minimum(drift(b) + cvxpar.allowed([0, 1])(b), [cp.sum(b, axis=1) == 1, *counts]),
        "booleans": minimum(drift(on), [cp.sum(on, axis=1) == 1, changes]),
    }


def switched_plant(rng, steps=400, most=16):
    """A first-order plant follows a noisy wave, with three levels of input and few changes."""
    wave = (
        1 + 0.8 * np.sin(np.linspace(0, 14, steps) + rng.uniform(0, 6)) + rng.normal(0, 0.2, steps)
    )
    x, change = cp.Variable(steps + 1), cp.Variable(steps - 1, boolean=True)
    u, whole = cp.Variable(steps), cp.Variable(steps, integer=True, bounds=[0, 2])
    error = cp.sum_squares(x[1:] - wave)

    def plant(u):
        return [x[0] == 0, x[1:] == 0.85 * x[:-1] + 0.15 * u]

    count = cvxpar.l0()(cp.diff(u)) <= most
    gates = [cp.abs(cp.diff(whole)) <= 2 * change, cp.sum(change) <= most]
    return {
        "l0": minimum(error + cvxpar.allowed([0, 1, 2])(u), [*plant(u), count]),
        "booleans": minimum(error, plant(whole) + gates),
    }


FAMILIES = [buy_in, long_short, subset, warehouses, quadratic_facilities, max_cut]
FAMILIES += [minimax_filter, few_switches, switched_plant]
