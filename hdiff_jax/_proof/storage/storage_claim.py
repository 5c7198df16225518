"""What the claims share that rest on a storage function."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

from hdiff_jax._core.files import Json
from hdiff_jax._proof.claim import Claim
from hdiff_jax._proof.entries import with_keys

from .params import degree_of

# The budget where boxes may have three sides: thirty times what a polynomial of degree 30 needs.
LONG_MAX_BOXES = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class StorageClaim(Claim):
    """A claim that rests on a function: the member of the family ``storage`` with ``params``."""

    storage: str
    # The type of each parameter depends on its key, as ``params`` says.
    params: Mapping[str, Any] = dataclasses.field(hash=False, repr=False)

    def __reduce__(self) -> tuple[Callable[[], Self], tuple[()]]:
        # The read-only view of the parameters cannot be pickled or copied as it is.
        arguments = dict(vars(self))
        arguments["params"] = dict(self.params)
        return functools.partial(type(self), **arguments), ()

    @property
    def max_boxes(self) -> int:
        return LONG_MAX_BOXES

    def _storage_in_words(self) -> str:
        """V, in short: the bound holds whichever V proves it."""
        params = self.params
        if self.storage == "spline":
            details = f"{len(params['knots'])} knots"
        elif self.storage == "polynomial":
            details = f"degree {degree_of(params['coefficients'], len(params['scales']))}"
        elif self.storage == "program":
            details = f"{len(params['operations'])} operations"
        else:
            details = ", ".join(f"{key} = {value}" for key, value in params.items())
        return f"{self.storage}, {details}"

    def _storage_entry(self) -> Json:
        """The file's entry "storage"."""
        return {"name": self.storage, "params": dict(self.params)}

    @staticmethod
    def _storage_arguments(entry: object) -> dict[str, object]:
        """The inverse of `_storage_entry`."""
        given = with_keys("storage", entry, ("name", "params"))
        return {"storage": given["name"], "params": given["params"]}
