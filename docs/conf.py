"""Settings for `make docs`."""

import re

import jaxcg

project, release, author = "jaxcg", jaxcg.__version__, "The jaxcg project"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# In a docstring, single backticks mark code.
default_role = "literal"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
# The types of fields would show the private modules that define them.
napoleon_attr_annotations = False
html_theme = "furo"
html_show_copyright = False
html_static_path = html_css_files = ["style.css"]


def as_restructured_text(app, what, name, obj, options, lines):
    """In our docstrings a bar means an absolute value, and fields may share a description."""
    for i, line in enumerate(lines):
        joined = re.sub(r"^:ivar [\w, ]+:", lambda names: names[0].replace(", ", ","), line)
        lines[i] = joined.replace("|", r"\|")


def is_a_bare_field(app, what, name, obj, skip, options):
    """The fields of a named tuple are described by the docstring of its class."""
    return skip or str(obj.__doc__).startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", is_a_bare_field)
    app.connect("autodoc-process-docstring", as_restructured_text)
