"""Sphinx's settings for `make docs`. The site needs no network, to build or to read."""

import inspect
import re
from pathlib import Path

import latex2mathml.converter
from docutils import nodes

import fempop

project = html_title = "fempop"
release = fempop.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings put code between single backticks
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the annotations name internal types
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False


def put_readme_in_front(app, name, source):
    """The README's links start from the top of the checkout, and a page's from docs/."""
    if name == "index":
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(readme)
        text = re.sub(r"\]\((?!https?:|#)", "](../", readme.read_text(encoding="utf-8"))
        source[0] = text.replace("](../docs/", "](") + "\n" + source[0]


def list_public_names(app, name, source):
    """The API reference has an entry for each name in `fempop.__all__`."""
    if name != "api":
        return
    sections = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for public in sorted(fempop.__all__):
        member = getattr(fempop, public)
        if not inspect.isclass(member):
            sections["Functions"].append(f".. autofunction:: fempop.{public}")
        elif issubclass(member, Exception):
            sections["Errors and warnings"].append(f".. autoexception:: fempop.{public}")
        else:
            options = "\n   :members:\n   :undoc-members:\n   :inherited-members:"
            sections["Classes"].append(f".. autoclass:: fempop.{public}{options}")
    for title, entries in sections.items():
        source[0] += f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"


def allow_plurals(app, kind, name, member, options, lines):
    """reStructuredText needs an escaped space between code and a letter, as in `Function`s."""
    lines[:] = [re.sub(r"(?<![^\s(])(`[\w.]+`)(?=\w)", r"\1\\ ", line) for line in lines]


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, with no script or font to fetch."""
    is_block = isinstance(node, nodes.math_block)
    mathml = latex2mathml.converter.convert(
        node.astext(), display="block" if is_block else "inline"
    )
    # As TeX sets them: space around ln and its like, none around a slash, and an upright Δ.
    mathml = re.sub(r"<mi>([a-z]{2,})</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = mathml.replace("<mo>&#x0002F;", '<mo lspace="0" rspace="0">&#x0002F;')
    mathml = mathml.replace("<mi>&#x00394;", '<mi mathvariant="normal">&#x00394;')
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", put_readme_in_front)
    app.connect("source-read", list_public_names)
    app.connect("autodoc-process-docstring", allow_plurals)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
