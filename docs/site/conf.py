"""Sphinx's settings. Equations become MathML, so the site loads nothing from elsewhere."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert

import jaxstoch as js

project, release = "jaxstoch", js.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_title, html_show_copyright, html_math_renderer = "furo", "jaxstoch", False, "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_mock_imports = "py:obj", "none", ["cobaya"]
napoleon_use_ivar = True
copybutton_prompt_text = ">>> "

_MADE_BY_USERS = (js.Potential, js.HubbleFlow, js.HubbleTailored, js.Precision)


def as_plain_text(app, what, name, value, options, lines):
    """Bars and stars are mathematics here, not markup, outside code."""
    for index, line in enumerate(lines):
        if line.strip() == "Example:":
            break
        if not re.match(r"\s*\*+\w+:", line):
            lines[index] = re.sub(r"(`[^`]*`)|([|*])", lambda match: match[1] or "\\" + match[2], line)


def without_constructor(app, what, name, value, options, signature, returns):
    if signature is None:
        return None
    if inspect.isclass(value) and value not in _MADE_BY_USERS:
        return "", None
    return re.sub(r"Precision\(.*?\)", "Precision()", signature), None


def inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (displayed, None))
    app.connect("autodoc-process-docstring", as_plain_text, priority=100)
    app.connect("autodoc-process-signature", without_constructor)
