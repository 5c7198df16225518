"""A Markdown extension that turns the LaTeX between dollar signs into MathML.

Browsers typeset MathML themselves, so the site needs no script or font from another host.
Arithmatex finds the formulas and wraps each in an element; this replaces those elements.
"""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# Arithmatex writes \(...\) in a span for a formula in the text, and \[...\] in a div for a display.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
DISPLAY = {"span": "inline", "div": "block"}
BAR_AS_OPERATOR = re.compile(r"<mo[^>]*>&#x0007C;</mo>")
# The lowest priority: run once Markdown has put all raw HTML back.
LAST = 0


def mathml(formula: re.Match[str]) -> str:
    tag, latex = formula.groups()
    typeset = convert(html.unescape(latex), display=DISPLAY[tag])
    # The bars of |x| are no operators, and need no space around them.
    return BAR_AS_OPERATOR.sub("<mi>|</mi>", typeset)


class Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        return FORMULA.sub(mathml, text)


class Formulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Typesetter(md), "formulas", LAST)
