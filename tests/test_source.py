"""Rules for the source that no linter holds."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cvxpar"


def bare_tolerances(source):
    functions = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    nodes = (node for each in functions for line in each.body for node in ast.walk(line))
    numbers = (node for node in nodes if isinstance(node, ast.Constant))
    return [
        node.lineno
        for node in numbers
        if isinstance(node.value, float) and node.value and not 1e-3 < node.value < 1e3
    ]


def test_tolerances_have_names():
    assert bare_tolerances("LIMIT = 1e-9\ndef f(x, tol=1e-6):\n    return x < 1e-9") == [3]
    found = {path: bare_tolerances(path.read_text()) for path in PACKAGE.rglob("*.py")}
    assert not {path: lines for path, lines in found.items() if lines}


@pytest.mark.parametrize("page", ["internals.md", "contributing.md"])
def test_the_files_that_the_manual_names_exist(page):
    paths = [
        path
        for top in (PACKAGE, *(ROOT / each for each in ("tests", "examples", "benchmarks")))
        for path in [top, *top.rglob("*")]
    ]
    files = [path.as_posix() + "/" * path.is_dir() for path in paths]
    names = re.findall(r"`([\w/]+(?:\.py|\.txt|/))`", (ROOT / "docs" / page).read_text())
    assert len(names) > 20
    assert not [name for name in names if not any(each.endswith(f"/{name}") for each in files)]
