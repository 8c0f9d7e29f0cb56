"""Sphinx's settings. Equations become MathML, so the site loads nothing from elsewhere."""

import inspect
import re
import runpy
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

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
_CODE = (
    nodes.literal,
    nodes.FixedTextElement,
    nodes.math,
    nodes.raw,
    addnodes.not_smartquotable,
    addnodes.desc_signature,
)
_pieces = runpy.run_path(str(Path(__file__).with_name("typeset.py")))["pieces"]


def as_plain_text(app, what, name, value, options, lines):
    """Bars and stars are mathematics here, not markup, outside code and equations."""
    in_equation = False
    for index, line in enumerate(lines):
        if line.strip() == "Example:":
            break
        in_equation = line.startswith(".. math::") or (in_equation and not line[:1].strip())
        if not in_equation and not re.match(r"\s*\*+\w+:", line):
            lines[index] = re.sub(r"(`[^`]*`)|([|*])", lambda match: match[1] or "\\" + match[2], line)


def without_constructor(app, what, name, value, options, signature, returns):
    if signature is None:
        return None
    if inspect.isclass(value) and value not in _MADE_BY_USERS:
        return "", None
    return re.sub(r"Precision\(.*?\)", "Precision()", signature), None


def typeset(app, doctree):
    """Symbols and arXiv numbers in prose. A symbol keeps its plain text, which is what the search indexes."""
    for text in list(doctree.findall(nodes.Text)):
        around = [text.parent]
        while around[-1].parent is not None:
            around.append(around[-1].parent)
        if any(isinstance(each, _CODE) for each in around):
            continue
        in_link = any(isinstance(each, nodes.reference | addnodes.pending_xref) for each in around)
        new = []
        for kind, plain, value in _pieces(text.astext()):
            if kind == "symbol":
                new.append(nodes.math(plain, plain, latex=value))
            elif kind == "power":
                new.append(nodes.superscript(plain, value))
            elif kind == "link" and not in_link:
                new.append(nodes.reference(plain, plain, refuri=value))
            elif new and isinstance(new[-1], nodes.math) and plain[0] in ".,;:)":  # no line may start with these
                new[-1:] = [
                    nodes.inline("", "", new[-1], nodes.Text(plain[0]), classes=["whole"]),
                    nodes.Text(plain[1:]),
                ]
            else:
                new.append(nodes.Text(plain))
        text.parent.replace(text, new)


def inline(writer, node):
    writer.body.append(convert(node.get("latex", node.astext())))
    raise nodes.SkipNode


def displayed(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (displayed, None))
    app.connect("autodoc-process-docstring", as_plain_text, priority=100)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("doctree-read", typeset, priority=400)  # before the headings are copied into the contents
