"""The settings of Sphinx. Build the manual with `sphinx-build -W docs out/manual`."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import orblocks

project = "orblocks"
author = "The orblocks contributors"
project_copyright = author
release = orblocks.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings quote names with single backticks, as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # it would repeat the text of arguments that are described together

html_theme = "furo"
html_static_path = ["style"]
html_css_files = ["manual.css"]
html_title = f"orblocks {release}"
html_math_renderer = "mathml"


def write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Typeset an equation while the manual is built, so that reading it needs no network."""
    latex = node.astext().replace("{aligned}", "{align*}")  # the converter knows that environment by this name alone
    translator.body.append(convert(latex, display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Sphinx calls this when it starts."""
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
