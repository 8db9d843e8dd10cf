"""Every Python block in the README and the manual runs, and every link leads somewhere."""

import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxpar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEIGHBOURS = ("torch", "cvxpylayers", "pypfopt", "skfolio")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_its_code_runs(page, tmp_path, monkeypatch):
    if page.name == "recipes.md" and not all(map(find_spec, NEIGHBOURS)):
        pytest.skip("the recipes need the other libraries, which .ci/run installs")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_its_links_work_in_a_checkout(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), (target, anchor)
    for script in re.findall(r"python ((?:examples|benchmarks)/[\w./]+)", text):
        assert (ROOT / script).exists()


def test_the_reference_lists_the_whole_api():
    listed = set((ROOT / "docs/api.md").read_text(encoding="utf-8").split())
    names = {*cvxpar.__all__} - {"guarantees"}
    for module in ("guarantees", "estimators"):
        names |= {f"{module}.{name}" for name in import_module(f"cvxpar.{module}").__all__}
    assert names <= listed
