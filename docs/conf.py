"""Sphinx's settings. `make docs` builds the site, with no need of a network."""

from importlib import metadata

project = "sirfem"
author = copyright = "The sirfem developers"
release = metadata.version("sirfem")

extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True}

html_theme = "furo"
html_title = f"sirfem {release}"

# Users get these from functions, so their constructors are no part of the interface.
RETURNED = {"Result", "Step", "Report", "Violation", "Geography", "Districts"}
RETURNED |= {"Bifurcation", "BifurcationDiagram", "Equilibrium", "SafeSteps"}


def hide_constructor(app, kind, name, value, options, signature, returns):
    return ("", None) if name.rpartition(".")[2] in RETURNED else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
