import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import UNEVEN, data, least_squares
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    assert axes.get_xlabel() and axes.get_ylabel()
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_data()


@pytest.mark.parametrize(("family", "walls"), [(cvxpar.convex, 2), (cvxpar.nonconvex, 0)])
def test_a_par_with_its_walls(ax, family, walls):
    par = family(UNEVEN)
    assert par.plot(ax) is ax and par.plot() is not ax
    x, y = line(ax, "PAR")
    assert_allclose(y, par.value(x))
    assert len(ax.collections) == walls


@pytest.mark.parametrize(("family", "jumps"), [(cvxpar.convex, 0), (cvxpar.nonconvex, 4)])
def test_jumps_of_the_prox_are_not_joined(ax, family, jumps):
    assert np.isnan(line(family(UNEVEN).plot_prox(0.2, ax), "prox")[1]).sum() == jumps


@pytest.mark.parametrize(
    ("kind", "column"), [("solution", "value"), ("certificate", "negative_gradient")]
)
def test_every_entry_is_drawn(ax, kind, column):
    result = cvxpar.solve(least_squares(*data(5, 30), cvxpar.convex(UNEVEN), 0.1)[0])
    table = result.certificate.table
    assert result.plot(kind, ax) is ax
    assert_array_equal(np.sort(line(ax, "off")[1]), np.sort(table[column][~table.on_level]))
    assert len(line(ax, "on")[1]) == table.on_level.sum()


def test_histories_are_measured_against_the_optimum(ax):
    problem, _ = least_squares(*data(5, 30), cvxpar.convex(UNEVEN), 0.1)
    exact = cvxpar.solve(problem)
    for method in ("pg", "admm"):
        result = cvxpar.solve(problem, method, max_iter=20)
        result.plot("history", ax, optimum=exact)
        assert_allclose(line(ax, method)[1], result.history.objective - exact.value)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    with pytest.raises(ValueError, match="Unknown kind"):
        exact.plot("histogram")


def test_a_path(ax):
    lam = cp.Parameter(nonneg=True, name="lam")
    problem, x = least_squares(*data(5, 8), cvxpar.convex(UNEVEN), lam)
    path = cvxpar.path(problem, lam, [10, 1, 0.1])
    assert path.plot(ax) is ax and ax.get_xlabel() == "lam"
    assert_array_equal(ax.lines[0].get_ydata(), [result[x][0] for result in path])
