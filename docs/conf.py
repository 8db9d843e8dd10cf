"""Build the website with: sphinx-build -W docs build/site"""

import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "cvxpar"
extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "gallery"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the gallery has run its notebooks already
nb_merge_streams = True

default_role = "py:obj"
# The pages of `path` and `Path` would be one file where file names ignore case.
autosummary_filename_map = {"cvxpar.Path": "cvxpar.Path-class"}
autodoc_typehints = "none"  # the docstrings give the types in plain words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = "cvxpar"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"  # browsers typeset it themselves, so the site works offline


def inline_math(translator, node):
    translator.body.append(f'<span class="math">{convert(node.astext())}</span>')
    raise nodes.SkipNode


def block_math(translator, node):
    translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
