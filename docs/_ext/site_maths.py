"""Equations as MathML, which a browser draws with no script and no download."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

#: Prose and docstrings write a lone symbol as plain text, such as C_ℓ or Ω_GW.
_SUBSCRIPT = re.compile(r"(?<=\b[A-ZgΩγσ])_(GW|ℓm|[ℓmk])\b")
#: Where the converter's MathML is not set as LaTeX would set it.
_TYPESETTING = {
    "<mo>(&#x0007C;|&#x0002F;)</mo>": r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>',  # | /
    "<mi>(ln|cos)</mi>(?=<mi>|<msub>)": r'<mi>\1</mi><mspace width="0.17em"/>',
    "(?<=</mi>)<mi>(ln|cos|exp)</mi>": r'<mspace width="0.17em"/><mi>\1</mi>',
    "<mi>(&#x003(?:9.|A.);)</mi>": r'<mi mathvariant="normal">\1</mi>',  # Greek capitals
    "<msup>(<mi>[^<]*</mi>)<mi>&#x02032;</mi></msup>": r"<mrow>\1<mi>′</mi></mrow>",  # raised twice
    "(?<=&#x00028;</mo>)<mo>&#x02212;": '<mo form="prefix">&#x02212;',  # the sign in (−z)
}


def _mathml(node: nodes.Element, as_block: bool) -> str:
    mathml = convert(node.astext(), display="block" if as_block else "inline")
    if unknown := re.findall(r"\\\w+", mathml):  # the converter passes these through as text
        logging.getLogger(__name__).warning("Unknown LaTeX: %s", unknown[0], location=node)
    for pattern, replacement in _TYPESETTING.items():
        mathml = re.sub(pattern, replacement, mathml)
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
