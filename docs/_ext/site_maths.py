"""Equations as MathML, which a browser draws with no script and no download."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

#: Prose and docstrings write a lone symbol as plain text, such as C_ℓ or Ω_GW.
_SUBSCRIPT = re.compile(r"(?<=\b[A-ZgΩγσ])_(GW|ℓm|[ℓmk])\b")


def _mathml(node: nodes.Element, as_block: bool) -> str:
    mathml = convert(node.astext(), display="block" if as_block else "inline")
    if unknown := re.findall(r"\\\w+", mathml):  # the converter passes these through as text
        logging.getLogger(__name__).warning("Unknown LaTeX: %s", unknown[0], location=node)
    return mathml


def _inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(_mathml(node, as_block=False))
    raise nodes.SkipNode


def _displayed(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="math">{_mathml(node, as_block=True)}</div>\n')
    raise nodes.SkipNode


def _lower_subscripts(app: Sphinx, page: nodes.document, name: str) -> None:
    verbatim = (nodes.literal, nodes.math, nodes.FixedTextElement)
    for text in list(page.findall(nodes.Text)):
        parts = _SUBSCRIPT.split(text)
        if len(parts) > 1 and not isinstance(text.parent, verbatim):
            pieces = [
                nodes.subscript(text=part) if number % 2 else nodes.Text(part)
                for number, part in enumerate(parts)
            ]
            text.parent.replace(text, pieces)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_displayed, None))
    app.connect("doctree-resolved", _lower_subscripts)
    return {"parallel_read_safe": True}
