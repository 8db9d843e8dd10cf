"""A re-solve equals a fresh problem, whatever has changed in between."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, by_hand, data
from numpy.testing import assert_array_equal

import cvxpar
from cvxpar._core.base.linalg import dense
from cvxpar._parse import kept, linearize

PAR = cvxpar.convex(UNEVEN)
NAMES = ("A", "b", "G", "h", "lam")


def numbers(seed):
    (A, b), rng = data(12, 6, seed), np.random.default_rng(seed)
    return dict(zip(NAMES, (A, b, rng.normal(size=(2, 6)), -rng.random(2), rng.random(6))))


def problem_of(d, par=PAR, loss=cp.sum_squares):
    x = cp.Variable(6)
    objective = loss(d["A"] @ x - d["b"]) + d["lam"] @ par.elementwise(x)
    return cp.Problem(cp.Minimize(objective), [d["G"] @ x <= d["h"]])


def assert_fresh(problem, values, loss=cp.sum_squares):
    fresh = problem_of({name: each.copy() for name, each in values.items()}, loss=loss)
    result, expected = cvxpar.solve(problem), cvxpar.solve(fresh)
    assert (result.status, result.value) == ("optimal", expected.value)
    assert_array_equal(problem.variables()[0].value, fresh.variables()[0].value)
    assert_array_equal(problem.constraints[0].dual_value, fresh.constraints[0].dual_value)
    return result


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("name", NAMES)
def test_a_changed_parameter(name, loss):
    values = numbers(0)
    parameter = cp.Parameter(values[name].shape, nonneg=name == "lam")
    problem = problem_of(values | {name: parameter}, loss=loss)
    for seed in range(3):
        parameter.value = values[name] = numbers(seed)[name]
        result = assert_fresh(problem, values, loss)
    reference = by_hand(lambda par: problem_of(values, par, loss), PAR)
    assert result.value == pytest.approx(reference.value)
    parameter.value[...] = values[name] = numbers(3)[name]  # in place
    assert_fresh(problem, values, loss)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("name", ["A", "G", "h", "lam"])
def test_an_array_changed_in_place(name, form):
    values = numbers(0) | {key: form(numbers(0)[key]) for key in "AG"}
    problem = problem_of(values | {"b": cp.Parameter(12, value=values["b"])})
    before = assert_fresh(problem, values)
    # CVXPY may have copied the array, and then sees a change only in its own copy.
    held = (constant.value for constant in problem.constants())
    values[name] = next(each for each in held if np.array_equal(dense(each), dense(values[name])))
    values[name] *= 1.5
    assert assert_fresh(problem, values).value != before.value
    values[name] *= np.nan
    with pytest.raises(ValueError, match="NaN"):
        cvxpar.solve(problem)


def test_only_what_holds_a_parameter_is_read_again(monkeypatch):
    real, read, values = linearize._product, [], numbers(0)
    problem = problem_of(values | {"b": cp.Parameter(12, value=values["b"])})
    monkeypatch.setattr(
        linearize, "_product", lambda a, *rest: read.append(a.shape) or real(a, *rest)
    )
    cvxpar.solve(problem)
    assert {(12, 6), (2, 6)} <= set(read)
    read.clear()
    cvxpar.solve(problem)
    assert not {(12, 6), (2, 6)} & set(read)


def test_what_is_kept_neither_grows_nor_outlives_the_problem():
    x, b = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    problem, sizes = cp.Problem(cp.Minimize(cp.norm(x - b) - cp.sum(cp.log(x + 1)) + PAR(x))), []
    for _ in range(4):
        cvxpar.solve(problem)
        sizes.append(len(kept._KEPT[problem].affine._known))
    assert sizes[-1] == sizes[-2]
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None
