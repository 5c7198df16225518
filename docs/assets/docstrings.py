"""A Griffe extension that prepares the package's docstrings for the reference page.

Griffe reads the source without running it, and mkdocstrings renders what it read.
"""

import re

import griffe

# A doctest: from its first prompt to the next blank line.
EXAMPLE = re.compile(r"(?m)^>>> .*(\n.+)*")
# Arguments that share one description, as in "d, alpha, L: the differentiator".
SHARED_ARGUMENTS = re.compile(r"(?m)(?<=^    )\w+(, \w+)+:")


def as_markdown(docstring: str) -> str:
    text = docstring.replace("::\n", ":\n")
    # Griffe would take a space between the names for the start of a type.
    text = SHARED_ARGUMENTS.sub(lambda names: names[0].replace(" ", ""), text)
    return EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)


class Reference(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """Export the names that only ``__init__.pyi`` has, as the package does when it runs."""
        names = [name for name, member in pkg.members.items() if not member.runtime]
        pkg.exports = [*sorted(names, key=str.lower)]
        # The page has an introduction of its own.
        pkg.docstring = None
