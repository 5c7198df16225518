"""From a file's bytes to its lines."""

import codecs
import io
from collections.abc import Callable
from pathlib import Path

from hdiff_jax._core.exceptions import InputError, warn

# UTF-32's mark starts like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an xls workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
}


def as_text(
    content: bytes, encoding: str | None, path: Path
) -> tuple[Callable[[], io.TextIOWrapper], bool]:
    """A function that opens the text from its start, and whether the last line has its end."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"the file is {kind}; save or unpack it as CSV")
    # An old DOS program ends its file with Ctrl-Z, and a logger that lost power with zeros.
    content = content.rstrip(b"\x1a\0") if b"\0" not in content[:99] else content

    def text(encoding: str) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(content), encoding)

    def decodes(encoding: str) -> bool:
        try:
            stream = text(encoding)
            while stream.read(2**20):
                pass
        except UnicodeError:
            return False
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
        return True

    stated = _marked(content) or encoding
    chosen = next(filter(decodes, [stated] if stated else ["utf-8", "cp1252", "latin-1"]), None)
    if chosen is None:
        raise InputError(f"the file is not valid {stated} text; check its encoding")
    if "\0" in text(chosen).read(2**12):
        raise InputError("the file is not text; save it as CSV")
    if not stated and chosen != "utf-8":
        warn(
            f"{path} is not UTF-8 and is read as {chosen}. Numbers do not depend on that; if a "
            "column's name comes out wrong, give --encoding"
        )
    return lambda: text(chosen), content[-4:].rstrip(b"\0").endswith((b"\n", b"\r"))


def _marked(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 digits."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[: 2**12]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 > 4 * head[1 - offset :: 2].count(0):
            return encoding
    return None
