"""MkDocs hooks: where the pages are, the reference's entries, and typeset mathematics."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

import hdiff_jax

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config: Any) -> None:
    config.docs_dir = str(Path(config.config_file_path).resolve().parent)


def on_page_markdown(markdown: str, **_: Any) -> str:
    names = sorted(hdiff_jax.__all__, key=str.lower)
    entries = "\n\n".join(f"::: {getattr(hdiff_jax, name).__module__}.{name}" for name in names)
    return markdown.replace("<!-- every public name -->", entries)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site works offline."""
    display = {"span": "inline", "div": "block"}
    content = FORMULA.sub(lambda x: convert(html.unescape(x[2]), display=display[x[1]]), content)
    # The bars of |x| are no operators, and need no space around them.
    return re.sub(r"<mo[^>]*>&#x0007C;</mo>", "<mi>|</mi>", content)
