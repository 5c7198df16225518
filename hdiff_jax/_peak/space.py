"""The peak at order 3."""

from typing import Any

from .._errors import InputError


def searched_bound(*_: Any) -> Any:
    raise InputError("at order 3 the peak is known only for d = 0")
