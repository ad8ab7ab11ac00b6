"""The manual as a site: ``make docs``."""

import pymc_sw

project, version = "pymc_sw", pymc_sw.__version__
author = copyright = "The pymc_sw developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "pymc_sw"
myst_heading_anchors, myst_enable_extensions = 3, ["deflist"]
autodoc_typehints, autodoc_default_options = "none", {"members": True}
napoleon_use_rtype = False
templates_path = ["_templates"]


def returns_as_text(app, what, name, obj, options, lines):
    """A docstring's Returns section is a sentence, of which napoleon would make each line a type."""
    if "Returns" in lines:
        place = lines.index("Returns")
        lines[place : place + 2] = [".. rubric:: Returns", ""]


def setup(app):
    app.connect("autodoc-process-docstring", returns_as_text, priority=100)
