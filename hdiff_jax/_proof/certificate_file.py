"""The JSON file of a certificate. Reading one parses it and checks its version, no more."""

import json
import re
import reprlib
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json, PathLike, read_bytes, write_text

from .entries import as_integer

# The newest version that this release reads.
FORMAT_VERSION = 3
# Twice the size of a file with the most knots of a spline, or the most vertices of a polygon.
MAX_BYTES = 4 * 2**20

# A JSON list that begins with text and holds no other list, such as an operation.
_LIST_OF_TEXT = r'\[\s+("[^][]*?)\s+]'


class Document(NamedTuple):
    """A file's "format_version", its "kind", and all its other entries."""

    version: int
    kind: Json
    entries: dict[str, Json]


def write_document(path: PathLike, document: Document) -> None:
    """Write a file. One of version 1 names no kind."""
    content: dict[str, Json] = {"format_version": document.version}
    if document.version > 1:
        content["kind"] = document.kind
    text = json.dumps(content | document.entries, indent=1) + "\n"
    write_text(path, re.sub(_LIST_OF_TEXT, _on_one_line, text))


def _on_one_line(match: re.Match[str]) -> str:
    return f"[{' '.join(match[1].split())}]"


def read_document(path: PathLike) -> Document:
    """Read a file. One of version 1 names no kind, and is about a gain."""
    content = _read_json(path)
    entries = content if isinstance(content, dict) else {}
    if entries.get("format") == "hdiff-design":
        raise InputError("it is a design; hdiff peak --design FILE --out writes its proof")
    version = _checked_version(entries.pop("format_version", None))
    kind = "gain" if version == 1 else entries.pop("kind", None)
    return Document(version, kind, entries)


def _read_json(path: PathLike) -> Json:
    try:
        return json.loads(read_bytes(path, MAX_BYTES), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is cut short or is not JSON ({error}); `hdiff certify --out` writes a new one"
        ) from None


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """A reader might see the first of two values for gamma, while the second one gets proved."""
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"the key {reprlib.repr(key)} appears twice")
        entries[key] = value
    return entries


def _checked_version(given: Json) -> int:
    version = as_integer(given)
    if version is None or version < 1:
        raise InputError(
            f"it needs a format_version, a whole number from 1, got {reprlib.repr(given)}; "
            "`hdiff certify --out` writes a certificate"
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"its format_version {reprlib.repr(given)} is newer than {FORMAT_VERSION}, which "
            "this release reads; upgrade hdiff-jax"
        )
    return version
