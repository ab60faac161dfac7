"""Sphinx's settings. `make docs` builds the site, with no need of a network."""

import sys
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
RETURNED = {"Ensemble", "Result", "Step", "Report", "Violation", "Geography", "Districts"}
RETURNED |= {"Bifurcation", "BifurcationDiagram", "Equilibrium", "SafeSteps", "System", "Equations", "Trial"}


def hide_constructor(app, kind, name, value, options, signature, returns):
    return ("", None) if name.rpartition(".")[2] in RETURNED else None


# What a class lists as __internal__ is for sirfem's other packages, and is no part of the interface.
def hide_internal(app, kind, name, value, skip, options):
    owner = getattr(
        sys.modules[app.env.temp_data["autodoc:module"]], app.env.temp_data["autodoc:class"] or "", None
    )
    bases = getattr(owner, "__mro__", ())
    return skip or any(name in vars(base).get("__internal__", ()) for base in bases)


def setup(app):
    app.connect("autodoc-skip-member", hide_internal)
    app.connect("autodoc-process-signature", hide_constructor)
