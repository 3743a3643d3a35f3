"""The site: `python -m sphinx -W docs build/site`. The pages are Markdown, and the reference comes from docstrings."""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from pygments.lexers import TextLexer
from sphinx.util.logging import getLogger

import rmi_design

project = "rmi_design"
release = rmi_design.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = exclude_patterns = ["_templates"]
# `Sweep` and `sweep` would be one file where names have no case.
autosummary_filename_map = {f"rmi_design.{name}": f"{name}-class" for name in rmi_design.__all__ if name[0].isupper()}
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["wide.css", "math.css"]
# Formulas become MathML as the site is built, so a reader needs no script and no network.
html_math_renderer = "mathml"
html_title = f"rmi_design {release}"
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "literal"


def without_constructor(app, what, name, thing, options, signature, returns):
    """The toolbox makes the results, so how they are constructed is no part of the interface."""
    is_result = what == "class" and "Parameters\n" not in thing.__doc__ and "Attributes\n" in thing.__doc__
    return ("", None) if is_result else None


def write_mathml(translator, node):
    """A formula that does not convert is a warning, which fails the build under -W."""
    block = isinstance(node, nodes.math_block)
    try:
        mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        getLogger(__name__).warning("%s", error, location=node)
        raise nodes.SkipNode from error
    # Chromium ignores the size of a bracket that carries a power, unless it shares its row.
    mathml = re.sub(r"<msup>(<mo [^>]*minsize[^>]*>[^<]*</mo>)", r"<msup><mrow>\1<mi></mi></mrow>", mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>\n' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-signature", without_constructor)
    app.add_lexer("csv", TextLexer)
