"""Every Python block in the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxpar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    plt.close("all")
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists()
    for script in re.findall(r"python ((?:examples|benchmarks)/[\w./]+)", text):
        assert (ROOT / script).exists()


def test_the_reference_names_the_whole_api():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    members = [name for name in dir(cvxpar.PAR) if not name.startswith("_")]
    assert not [
        name
        for name in cvxpar.__all__ + cvxpar.guarantees.__all__ + members
        if name not in reference
    ]
