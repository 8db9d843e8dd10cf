"""Every example, in its quick setting."""

import importlib
import runpy
import subprocess
import sys
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import gptq, layer
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    yield lambda name: importlib.import_module(name).main(quick=True)
    assert plt.get_fignums()
    plt.close("all")


@pytest.mark.slow
def test_quickstart_imports_no_extra():
    extras = ["matplotlib", "sklearn", "joblib", "pyscipopt"]
    code = f"import sys, runpy; sys.modules.update(dict.fromkeys({extras}))"
    code += "; runpy.run_path(sys.argv[1])"
    output = subprocess.check_output(
        [sys.executable, "-c", code, EXAMPLES / "quickstart.py"], text=True
    )
    assert "status     optimal" in output and "90.0%" in output


@pytest.mark.slow
def test_command_line_saves_the_figure(tmp_path):
    subprocess.run(
        [sys.executable, EXAMPLES / "portfolio.py", "--quick", "--out", tmp_path], check=True
    )
    assert (tmp_path / "portfolio.png").stat().st_size > 0


@pytest.mark.slow
def test_mimo(quick):
    for rates in quick("mimo").values():
        assert rates["quantize"] <= min(rates.values()) and rates["quantize"] < 0.1


def test_fir_filter(quick):
    ripple = {name: row["ripple"] for name, row in quick("fir_filter").items()}
    assert ripple["remez, unrounded"] < ripple["quantize"] < ripple["remez, rounded"]


@pytest.mark.slow
def test_risk_score(quick):
    rounded, ours = quick("risk_score").values()
    assert ours["training loss"] < rounded["training loss"] and ours["held-out AUC"] > 0.95


def test_portfolio(quick):
    (lost,) = quick("portfolio").values()
    assert 0 < lost["bound"] <= lost["cvxpar"] < lost["greedy rounding"]


@pytest.mark.slow
def test_tomography(quick):
    plain, smooth, ours = quick("tomography").values()
    assert ours["wrong pixels"] < plain["wrong pixels"] and ours["objective"] <= smooth["objective"]


@pytest.mark.slow
def test_home_battery(quick):
    by_hand, ours = quick("home_battery").values()
    assert ours["bill"] == pytest.approx(by_hand["bill"], rel=1e-5)


def test_control(quick):
    relaxed, plain, with_margin, ours = quick("control").values()
    assert relaxed["tracking error"] < ours["tracking error"] < with_margin["tracking error"]
    assert ours["peak"] <= 0.6 + 1e-7 < plain["peak"]


@pytest.mark.slow
def test_digits(quick):
    ternary, full = quick("digits").values()
    assert ternary["weight bits"] == full["weight bits"] / 16 and ternary["quantize"] > 0.95


def test_certified_fits(quick):
    fits = quick("certified_fits")
    assert len(fits) == 8
    for result, plain in fits.values():
        assert result.status == "optimal" and result.value == pytest.approx(plain, rel=1e-6)


@pytest.mark.slow
def test_proofs(quick):
    fit, design = quick("proofs").values()
    assert fit.optimal and design.optimal and "exact arithmetic" in design.bound_source


def test_paper_shapes(quick):
    quick("paper.shapes")
    assert len(plt.figure("paper_families").axes) == 12


def test_paper_quantization(quick):
    rates, by_lam = quick("paper.quantization")
    assert all(
        row["least seen"] == pytest.approx(row["1 - n/d"], abs=0.02) for row in rates.values()
    )
    losses = list(by_lam["training loss"].values())
    assert losses == sorted(losses)


@pytest.mark.slow
def test_paper_algorithms(quick):
    excess = {name: row["after 150"] for name, row in quick("paper.algorithms").items()}
    assert 0 < excess["convex, apg"] < excess["convex, pg"] < 0.1 < excess["nonconvex, pg"]


@pytest.mark.slow
def test_paper_rounding(quick):
    losses = {name: row["median"] for name, row in quick("paper.rounding").items()}
    assert losses.pop("quantize") < min(losses.values()) / 2


def test_paper_estimation(quick):
    for name, row in quick("paper.estimation").items():
        assert row["step 0.01"] == pytest.approx(
            row["classical"], rel=0.5 if "l0.5" in name else 0.02
        )
        assert row["rate at 0.1"] >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "lesson", sorted(EXAMPLES.glob("tutorial/*.py")), ids=lambda path: path.stem
)
def test_a_lesson_opens_as_a_notebook_and_its_assertions_hold(lesson):
    assert {cell.cell_type for cell in jupytext.read(lesson).cells} == {"markdown", "code"}
    runpy.run_path(str(lesson))
    plt.close("all")


def test_overview(quick):
    result = quick("overview")
    assert result.status == "optimal" and result.quantization_rate >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "rows"), [(3, 150), (4, 64)])
def test_the_layer_code_of_the_language_model(monkeypatch, bits, rows):
    monkeypatch.syspath_prepend(EXAMPLES)
    layers, (X, W) = importlib.import_module("_layers"), layer(150, 10)
    R, grid = layers.factor(X.T @ X), layers.Grid(W, bits, rows)
    grid.step *= 1.01  # no weight lies half way between levels
    methods = (layers.rounding, layers.gptq, layers.fixed_steps, layers.learned_steps)
    answers = [method(R, W, grid) for method in methods]
    assert_allclose(answers[1], gptq(X, W, grid.step[grid.group], grid.par))
    assert all(np.array_equal(V, grid.round(V)) for V in answers[:3])
    assert max(np.unique(column).size for column in answers[3][:rows].T) <= 2**bits
    losses = np.array([layers.loss(R, W, V).sum() for V in answers])
    assert np.all(losses[1:] < [0.5, 0.85, 0.99] * losses[:-1])
