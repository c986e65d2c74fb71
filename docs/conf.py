"""The settings of Sphinx. Build the manual with `sphinx-build -W docs out/manual`."""

import orblocks

project = "orblocks"
author = "The orblocks contributors"
project_copyright = author
release = orblocks.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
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
