"""What objects look like in a notebook, in print and in plots."""

import io
import itertools
import pickle
import sys
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, data, least_squares, pars
from hypothesis import given, settings
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

import cvxpar

NAME = '<script>"$a$"</script>'


class Cells(HTMLParser):
    def __init__(self, item):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(item._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


def test_tables_show_the_users_names_as_text():
    x, lam = cp.Variable(40, name=NAME), cp.Parameter(nonneg=True, name=NAME + "lam")
    A, b = data(5, 40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + lam * cvxpar.convex(UNEVEN)(x)))
    path = cvxpar.path(problem, lam, np.geomspace(1, 0.1, 25))
    result = pickle.loads(pickle.dumps(path[0]))
    x.value = np.full(40, 9.0)
    shown = [
        Cells(each)
        for each in (result, result.certificate, path, cvxpar.certify(problem), result.trace)
    ]
    for cells in shown:
        assert "table" in cells.tags and cells.tags <= {"table", "thead", "tbody", "tr", "th", "td"}
    assert {NAME, "optimal"} < set(shown[0].texts) and f"{NAME}[3]" in shown[1].texts
    assert {NAME, NAME + "lam", "and 5 more"} < set(shown[2].texts)
    assert any(text.startswith("walls of") and NAME in text for text in shown[3].texts)
    assert "judging" in shown[4].texts and str(path).count("optimal") == 20


def test_a_result_without_a_point_has_its_tables_too():
    x, least = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cvxpar.convex([0, 1])(x)), [x >= least])
    path = cvxpar.path(problem, least, [2, 0])
    assert "infeasible" in Cells(path).texts and path[0].message in Cells(path[0]).texts
    assert "not feasible" in Cells(path[0].certificate).texts and not Cells(path[:0]).tags & {"td"}


def test_a_par_shows_its_graph_and_falls_back_to_text(monkeypatch):
    par = cvxpar.piecewise([(0, 0, 0, 0), (0, 10, 2, 5)])
    assert imread(io.BytesIO(par._repr_png_())).std() > 0
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert par._repr_png_() is None
    assert repr(par) == "PAR(segments=[(0, 0, 0, 0), (0, 10, 2, 5)])"


def test_different_pars_print_differently():
    levels, long = [-1, 0, 1], np.arange(20.0)
    families = [
        cvxpar.convex,
        cvxpar.ridge,
        cvxpar.lasso,
        cvxpar.quasiconvex,
        cvxpar.nonconvex,
        cvxpar.bridge,
        cvxpar.allowed,
    ]
    every = [
        family(each)
        for family in families
        for each in (levels, [-1, 0, 1 + 1e-12], long, long + (long == 7) / 2)
    ]
    every += [
        cvxpar.allowed([(0, 1), 2]),
        cvxpar.allowed([0, (1, 2)]),
        cvxpar.allowed([(0, 2)]),
        cvxpar.l0(),
    ]
    every += [cvxpar.piecewise([(0, 2, 0, 0)], levels=each) for each in ([0], [0, 2])]
    every += [cvxpar.piecewise([(0, 0, 0, 0), (0, 9, 0.1, fee)]) for fee in (5, 5 + 1e-9)]
    for first, second in itertools.combinations(every, 2):
        assert (repr(first) == repr(second)) == (first == second)
    assert repr(cvxpar.stack(every[:2])) != repr(cvxpar.stack(every[1::-1]))
    assert repr(cvxpar.convex(levels)) == "PAR(convex, levels=[-1, 0, 1])"
    assert repr(cvxpar.allowed([0, (1, 2)])) == "PAR(allowed=[0, (1, 2)])"


@given(pars(), pars())
@settings(max_examples=50)
def test_pars_print_alike_just_if_they_are_equal(first, second):
    assert (repr(first) == repr(second)) == (first == second)
    assert repr(pickle.loads(pickle.dumps(first))) == repr(first)


def test_the_open_end_of_a_jump_is_not_painted_over():
    figure = Figure()
    ax, canvas = figure.subplots(), FigureCanvasAgg(figure)
    cvxpar.piecewise([(0, 0, 0, 0), (0, 10, 2, 5)]).plot(ax)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    for height in (2.5, 5):
        column, row = ax.transData.transform((0, height)).round().astype(int)
        assert pixels[row, column, :3].min() > 150


@pytest.mark.parametrize("argument", [lambda x: x, cp.diff], ids=["entries", "differences"])
def test_an_entry_under_two_pars_is_drawn_once_and_not_called_off_the_levels(argument):
    A, b = data(8, 5)
    x = cp.Variable(5)
    cost = cp.sum_squares(A @ x - b) + cvxpar.allowed([0, (0.5, 9)])(argument(x))
    result = cvxpar.solve(cp.Problem(cp.Minimize(cost), [cvxpar.l0()(argument(x)) <= 2]))
    marked = [
        line
        for line in result.plot("solution", Figure().subplots()).lines
        if line.get_marker() != "None"
    ]
    assert np.sort(np.concatenate([line.get_ydata() for line in marked])) == pytest.approx(
        np.sort(argument(x).value)
    )
    assert not any("level" in line.get_label() for line in marked)


def test_a_searchs_history_shows_its_value_and_bound_closing():
    result = cvxpar.quantize(least_squares(*data(12, 8), cvxpar.nonconvex(UNEVEN), 1)[0])
    ax = result.plot("history", Figure().subplots())
    (seconds, values), (_, bounds) = (line.get_data() for line in ax.lines)
    assert [line.get_label() for line in ax.lines] == [
        "value",
        "bound",
    ] and ax.get_xlabel() == "seconds"
    assert np.all(np.diff(seconds) >= 0) and bounds[0] < bounds[-1] == result.lower_bound
    assert values[-1] == result.value == pytest.approx(bounds[-1])


def test_a_point_that_is_not_feasible_prints_its_miss_and_no_gap():
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cvxpar.convex([0, 1, 2])(x)), [cp.sum(x) >= 10])
    with pytest.warns(UserWarning, match="time_limit"):
        lines = str(cvxpar.solve(problem, time_limit=0)).splitlines()
    assert "point      not feasible: constraints[0] by 10" in lines
    assert not any(line.startswith("gap") for line in lines)
