"""A Griffe extension that turns the docstrings' examples and formulas into Markdown."""

import re
from typing import Any

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("::\n", ":\n")
            # In "d, alpha, L: the differentiator", Griffe would take a space to start a type.
            text = re.sub(r"(?m)(?<=^    )\w+(, \w+)+:", lambda x: x[0].replace(" ", ""), text)
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text)
