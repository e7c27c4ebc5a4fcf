"""MkDocs hook: convert LaTeX formulas to MathML, which browsers render without scripts or a network.

Write `$...$` within a line and `$$...$$` for a formula of its own, in a page or in a docstring.
"""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex makes of a formula: a span for an inline one, and a div for a block.
_FORMULA = re.compile(r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    """Replace each formula in a page's HTML by MathML."""
    return _FORMULA.sub(_as_mathml, content)


def _as_mathml(formula: re.Match[str]) -> str:
    display = "block" if formula["tag"] == "div" else "inline"
    return convert(html.unescape(formula["latex"]).strip(), display=display)
