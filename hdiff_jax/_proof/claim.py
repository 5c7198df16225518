"""What all certificates share, and their file. Reading one parses JSON and checks it, no more."""

import abc
import importlib
import json
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

from hdiff_jax._core.arguments import finite, instance, one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, read_bytes, write_text

from . import MAX_BOXES
from .subdivision import Inequalities

FORMAT_VERSION = 3
MAX_BYTES = 4 * 2**20


class _Kind(NamedTuple):
    """Where the class of a kind of claim is, and the first format version that names the kind."""

    module: str
    name: str
    since: int


# A file of version 1 names no kind, and is a gain.
_KINDS = {
    "gain": _Kind("gain.certificate", "Certificate", since=2),
    "system": _Kind("gain.system_certificate", "SystemCertificate", since=2),
    "peak": _Kind("peak.certificate", "PeakCertificate", since=2),
    "sliced_peak": _Kind("peak.sliced_certificate", "SlicedCertificate", since=3),
    "header": _Kind("peak.header_certificate", "HeaderCertificate", since=3),
    "settling": _Kind("settling.certificate", "SettlingCertificate", since=3),
}


class Claim(abc.ABC):
    """An upper bound, with all that is needed to prove it. It holds no proof and no verdict.

    A new kind of claim is a frozen dataclass that derives from this class, and a line in `_KINDS`.
    A counterexample to it is a dataclass with a field ``fails``, the condition that does not hold.

    Attributes:
        kind: its key in `_KINDS`, and in the file.
        bound_name: the JSON key under which ``hdiff verify`` gives the bound.
        meaning: what a proof has shown, in words.
        stability: the stability that follows from a proof, in words, if any does.
    """

    kind: ClassVar[str]
    bound_name: ClassVar[str] = "gamma"
    meaning: ClassVar[str] = "V > 0 and J < 0 for every state and input"
    stability: ClassVar[str | None] = None

    @property
    @abc.abstractmethod
    def bound(self) -> float:
        """The number that is claimed."""

    @property
    def max_boxes(self) -> int:
        """The default budget of its proof."""
        return MAX_BOXES

    @property
    def format_version(self) -> int:
        """The oldest version that can hold this claim, so that older releases read what they can.

        A kind that gains entries overrides this, to give a later version when they are in use.
        """
        return _KINDS[self.kind].since

    @abc.abstractmethod
    def _problem(self) -> Inequalities:
        """The inequalities from which the claim follows."""

    @abc.abstractmethod
    def fields(self) -> dict[str, Any]:
        """The JSON keys with which ``hdiff verify`` says what the claim is about."""

    @abc.abstractmethod
    def rows(self) -> dict[str, str]:
        """The claim in words, with all its digits."""

    @abc.abstractmethod
    def _document(self) -> dict[str, Any]:
        """The file's entries besides its version and kind."""

    @classmethod
    @abc.abstractmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        """The inverse of `_document`, which refuses anything else."""

    def _header(self) -> dict[str, Any]:
        if self.format_version == 1:
            return {"format_version": 1}
        return {"format_version": self.format_version, "kind": self.kind}

    def save(self, path: PathLike) -> None:
        """Write the claim as JSON. Reading it back gives the same numbers, bit for bit."""
        text = json.dumps({**self._header(), **self._document()}, indent=1) + "\n"
        # A list that begins with text, such as an operation, reads best on one line.
        write_text(
            path, re.sub(r'\[\s+("[^][]*?)\s+]', lambda m: f"[{' '.join(m[1].split())}]", text)
        )

    @staticmethod
    def load(path: PathLike) -> Any:
        """Read a claim of any kind. Anything but the documented format raises `InputError`."""
        instance(path, str | os.PathLike, "the path of a certificate (certify makes one)")
        try:
            document = _read_json(path)
            if isinstance(document, dict) and document.get("format") == "hdiff-design":
                raise InputError("it is a design; hdiff peak --design FILE --out writes its proof")
            version = _take_version(document)
            kind = "gain" if version == 1 else document.pop("kind", None)
            module, name, _ = _KINDS[one_of("kind", kind, _KINDS)]
            reader = getattr(importlib.import_module(f".{module}", __package__), name)
            claim = reader._from_document(document)
            if version < claim.format_version:
                raise InputError(f"this claim needs format_version {claim.format_version}")
            return claim
        except InputError as error:
            raise InputError(f"cannot use {path} as a certificate: {error}") from None


def _read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_bytes(path, MAX_BYTES), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is cut short or is not JSON ({error}); `hdiff certify --out` writes a new one"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A reader might see the first of two values for gamma, while the second one gets proved."""
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"the key {reprlib.repr(key)} appears twice")
        entries[key] = value
    return entries


def _take_version(document: Any) -> int:
    version = document.pop("format_version", None) if isinstance(document, dict) else None
    if version is None or not is_integer(version) or version < 1:
        raise InputError(
            f"it needs a format_version, a whole number from 1, got {reprlib.repr(version)}; "
            "`hdiff certify --out` writes a certificate"
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"its format_version {reprlib.repr(version)} is newer than {FORMAT_VERSION}, which "
            "this release reads; upgrade hdiff-jax"
        )
    return int(version)


def entries(name: str, mapping: Any, keys: Sequence[str]) -> list[Any]:
    """The values of exactly these keys. Another key could suggest a claim that is not checked."""
    expected = f"{name} must have exactly the keys {', '.join(keys)}"
    if not isinstance(mapping, Mapping):
        raise InputError(f"{expected}, got {reprlib.repr(mapping)}")
    for key in (*keys, *mapping):
        if (key in keys) != (key in mapping):
            problem = "missing" if key in keys else "unknown"
            raise InputError(f"{expected}; {reprlib.repr(key)} is {problem}")
    return [mapping[key] for key in keys]


def is_integer(value: Any) -> bool:
    """JSON has one kind of number, so 1.0 is as good as 1."""
    return isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def number(name: str, value: Any) -> float:
    """A finite number, and no text or truth value."""
    value = _plain(value)
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, got {reprlib.repr(value)}")
    return finite(name, value)


def numbers(name: str, values: Any) -> tuple[float, ...]:
    """A list of such numbers."""
    values = _plain(values)
    if not isinstance(values, list | tuple):
        raise InputError(f"{name} must be a list of numbers, got {reprlib.repr(values)}")
    return tuple(number(f"{name}[{i}]", value) for i, value in enumerate(values))
