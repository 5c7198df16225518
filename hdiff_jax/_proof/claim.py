"""What all certificates share. A claim is data, and knows nothing of how it is proved."""

import abc
import os
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json, PathLike

from .certificate_file import Document, read_document, write_document

# The default budget: a minute or so, and twenty times what a spline fitted to 1e-4 needs.
MAX_BOXES = 1_000_000

# For each "kind" of a file, the function that gets its class. ``provers`` fills this from its table
# when the package is imported.
CLASS_GETTERS: dict[str, Callable[[], type["Claim"]]] = {}


class Claim(abc.ABC):
    """An upper bound, with all that is needed to prove it. It holds no proof and no verdict.

    Each kind of claim is a frozen dataclass that checks its fields as it is made, so a claim that
    exists is well formed. ``provers`` lists them all.

    Attributes:
        kind: the name of its kind in the file.
        bound_name: the JSON key under which ``hdiff verify`` gives the bound.
        meaning: what a proof has shown, in words.
        stability: the stability that follows from a proof, in words, if any does.
    """

    kind: ClassVar[str]
    bound_name: ClassVar[str]
    meaning: ClassVar[str]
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
    @abc.abstractmethod
    def format_version(self) -> int:
        """The oldest version that holds this claim, so that older releases read what they can."""

    @abc.abstractmethod
    def fields(self) -> dict[str, Json]:
        """The JSON keys with which ``hdiff verify`` says what the claim is about."""

    @abc.abstractmethod
    def rows(self) -> dict[str, str]:
        """The claim in words, with all its digits."""

    @abc.abstractmethod
    def _document(self) -> dict[str, Json]:
        """The file's entries besides its version and kind."""

    @classmethod
    @abc.abstractmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        """The inverse of `_document`: the constructor's arguments, which it has yet to check."""

    def _store(self, **checked: object) -> None:
        """Replace fields by their checked values, while the frozen claim is being made."""
        self.__dict__.update(checked)

    def _pick(self, *names: str) -> dict[str, Json]:
        """The fields with these names."""
        return {name: getattr(self, name) for name in names}

    def save(self, path: PathLike) -> None:
        """Write the claim as JSON. Reading it back gives the same numbers, bit for bit."""
        write_document(path, Document(self.format_version, self.kind, self._document()))

    @staticmethod
    def load(path: PathLike) -> Any:  # The file decides which class the result has.
        """Read a claim of any kind. Anything but the documented format raises `InputError`."""
        checked_path(path)
        try:
            return _claim_in(read_document(path))
        except InputError as error:
            raise InputError(f"cannot use {path} as a certificate: {error}") from None


def checked_path(given: object) -> PathLike:
    """The path of a certificate's file."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"expected the path of a certificate (certify makes one), got {type(given).__name__}"
        )
    return given


def _claim_in(document: Document) -> Claim:
    claim_class = CLASS_GETTERS[one_of("kind", document.kind, CLASS_GETTERS)]()
    construct: Callable[..., Claim] = claim_class
    claim = construct(**claim_class._arguments(document.entries))
    if document.version < claim.format_version:
        raise InputError(f"this claim needs format_version {claim.format_version}")
    return claim
