"""Run the lessons and examples as notebooks, and give each a page with its figures."""

import base64
import hashlib
import re
import sys
import tempfile
from html import escape
from pathlib import Path

import jupytext
import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
GALLERY = ROOT / "docs" / "gallery"
# The script's name, and its title. The language model needs a download and half an hour.
TITLES = {
    "certified_fits": "Certified fits to raw tables",
    "proofs": "Proofs for someone else",
    "portfolio": "A round-lot portfolio",
    "home_battery": "A home battery",
    "control": "A three-level actuator",
    "fir_filter": "A fixed-point filter",
    "mimo": "MIMO detection",
    "risk_score": "An integer risk score",
    "tomography": "Discrete tomography",
    "digits": "Low-bit classifiers",
}
FULL_SIZE = ("mimo", "digits")  # their quick runs give a curve only one point
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def example_notebook(name):
    """Turn a script into a notebook that needs no other file of the project."""
    script = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8")
    _, summary, code = script.partition("\nif __name__")[0].split('"""', 2)
    helpers = (EXAMPLES / "_shared.py").read_text(encoding="utf-8")
    code = re.sub(r"from _shared import .*\n", "", code).strip()
    call = "main()" if name in FULL_SIZE else "main(quick=True)  # False gives the full size"
    run = f"with plt.rc_context(STYLE):\n    {call}\n    plt.show()"
    cells = [
        new_code_cell(helpers, metadata={"tags": ["remove-cell"]}),
        *map(new_code_cell, (code, run)),
    ]
    heading = new_markdown_cell(f"# {TITLES[name]}\n\n{summary.strip()}")
    return new_notebook(cells=[heading, *cells], metadata={"kernelspec": KERNEL})


def fingerprint(notebook):
    """Return a hash of all that a notebook's outputs depend on."""
    sources = [path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("cvxpar/**/*.py"))]
    return hashlib.sha256(
        "".join(sources + [cell.source for cell in notebook.cells]).encode()
    ).hexdigest()


def execute(notebooks):
    """Run the notebooks in one kernel, which is cleared after each."""
    kernel = KernelManager(kernel_name="python3")
    kernel.kernel_spec.argv[0] = sys.executable
    with tempfile.TemporaryDirectory() as folder:
        try:
            for notebook in notebooks:
                notebook.cells.insert(0, new_code_cell("%reset -f\n%matplotlib inline"))
                client = NotebookClient(notebook, kernel, resources={"metadata": {"path": folder}})
                client.execute()
                client.kc.stop_channels()
                del notebook.cells[0]
                for cell in notebook.cells:  # progress lines mean nothing afterwards
                    if cell.cell_type == "code":
                        cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        finally:
            if kernel.has_kernel:
                kernel.shutdown_kernel(now=True)


def write_page(name, notebook):
    """Write the notebook to download, and a copy that links to it as the page."""
    nbformat.write(notebook, GALLERY / "downloads" / f"{name}.ipynb")
    link = f"{{download}}`Download this notebook <downloads/{name}.ipynb>`"
    cells = [notebook.cells[0], new_markdown_cell(link), *notebook.cells[1:]]
    nbformat.write(new_notebook(cells=cells, metadata=notebook.metadata), GALLERY / f"{name}.ipynb")


def card(name):
    """Return a link to a page, with its last figure."""
    notebook = nbformat.read(GALLERY / f"{name}.ipynb", as_version=4)
    outputs = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    picture = [data["image/png"] for data in outputs if "image/png" in data][-1]
    (GALLERY / "static" / f"{name}.png").write_bytes(base64.b64decode(picture))
    title = escape(notebook.cells[0].source.splitlines()[0].lstrip("# "))
    return f'<a href="{name}.html"><img src="../_static/{name}.png" alt="">{title}</a>'


def build(app, config):
    for folder in ("downloads", "static"):
        (GALLERY / folder).mkdir(parents=True, exist_ok=True)
    config.html_static_path.append("gallery/static")
    config.exclude_patterns.append("gallery/downloads")
    lessons = {path.stem: jupytext.read(path) for path in sorted(EXAMPLES.glob("tutorial/*.py"))}
    examples = {name: example_notebook(name) for name in TITLES}
    stale = {}
    for name, notebook in (lessons | examples).items():
        notebook.metadata = {"kernelspec": KERNEL, "fingerprint": fingerprint(notebook)}
        page = GALLERY / f"{name}.ipynb"
        if not (
            page.exists() and notebook.metadata["fingerprint"] in page.read_text(encoding="utf-8")
        ):
            stale[name] = notebook
    execute(stale.values())
    for name, notebook in stale.items():
        write_page(name, notebook)

    lines = ["# Gallery", "Each page is a notebook that you can download and run."]
    for heading, names in {"Lessons": lessons, "Examples": examples}.items():
        lines += [f"## {heading}", f'<div class="gallery">{"".join(map(card, names))}</div>']
    lines.append("\n".join(["```{toctree}", ":hidden:", "", *lessons, *examples, "```"]))
    (GALLERY / "index.md").write_text("\n\n".join(lines) + "\n", encoding="utf-8")


def relink(app, page, source):
    """Make the links that lead to files in a checkout lead to their pages on the site."""
    names = "|".join([r"\d\w+", *TITLES])
    source[0] = re.sub(
        rf"\]\(\.\./examples/(?:tutorial/)?({names})\.py\)", r"](gallery/\1.ipynb)", source[0]
    )
    source[0] = source[0].replace("](../README.md)", "](index.md)")


def setup(app):
    app.connect("config-inited", build)
    app.connect("source-read", relink)
    return {"parallel_read_safe": True}
