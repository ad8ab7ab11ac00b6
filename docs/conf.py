"""The manual as a site: ``make docs``."""

import pymc_sw

project, version = "pymc_sw", pymc_sw.__version__
author = copyright = "The pymc_sw developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "pymc_sw"
myst_heading_anchors, myst_enable_extensions = 3, ["deflist"]
autodoc_typehints, autodoc_default_options = "none", {"members": True}
templates_path = ["_templates"]
# A Returns section is a sentence here, of which napoleon would otherwise make each line a type.
napoleon_custom_sections = ["Returns"]
