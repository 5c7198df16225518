"""The storage function of a certificate, as data: what each family must hold."""

import dataclasses
import functools
import itertools
import reprlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof import LONG_MAX_BOXES
from hdiff_jax._proof.claim import Claim, entries, number, numbers
from hdiff_jax._proof.program import Program

from .polynomial import degree_of

# A fitted spline has some hundreds of knots. The most that are allowed fill half of a file.
MAX_KNOTS = 20_000

# For each family: its keys, and the numbers of states that it is for.
_FAMILIES = {
    "lyapunov": (("beta", "a_tilde"), [2]),
    "spline": (("scale", "knots", "values", "slopes"), [2]),
    "polynomial": (("scales", "coefficients"), [2, 3]),
    "program": (("scales", "operations"), [1, 2, 3]),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class StorageClaim(Claim):
    """A claim that rests on a function: the member of the family ``storage`` with ``params``."""

    storage: str
    params: Mapping[str, Any] = dataclasses.field(hash=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # The read-only view of the parameters cannot be pickled or copied as it is.
        return functools.partial(type(self), **{**vars(self), "params": dict(self.params)}), ()

    @property
    def max_boxes(self) -> int:
        return LONG_MAX_BOXES


@dataclasses.dataclass(frozen=True, kw_only=True)
class GainClaim(StorageClaim):
    """The claim that a storage function bounds a gain by γ."""

    gamma: float

    stability: ClassVar[str | None] = "without input, globally asymptotically stable"

    @property
    def bound(self) -> float:
        return self.gamma


def checked_params(storage: Any, params: Any, states: int) -> Mapping[str, Any]:
    """The parameters of a family, as plain numbers and tuples that cannot be changed."""
    known = [name for name, (_, sizes) in _FAMILIES.items() if states in sizes]
    if storage not in known:
        raise InputError(
            f"for {states} states the storage family must be one of {', '.join(known)}; got "
            f"{reprlib.repr(storage)}"
        )
    keys = _FAMILIES[storage][0]
    given = entries("params", params, keys)
    if storage == "lyapunov":
        checked: Any = map(number, keys, given)
    elif storage == "spline":
        checked = positive("scale", number("scale", given[0])), *_spline(*given[1:])
    else:
        scales = tuple(positive("scales", scale) for scale in numbers("scales", given[0]))
        if len(scales) != states:
            raise InputError(f"scales must hold {states} numbers, got {len(scales)}")
        if storage == "program":
            checked = scales, Program(given[1], states).operations
        else:
            checked = scales, numbers("coefficients", given[1])
            degree_of(checked[1], states)
    return MappingProxyType(dict(zip(keys, checked, strict=True)))


def _spline(*lists: Any) -> tuple[tuple[float, ...], ...]:
    knots, values, slopes = map(numbers, ("knots", "values", "slopes"), lists)
    if not 1 <= len(knots) == len(values) == len(slopes) <= MAX_KNOTS:
        raise InputError(
            f"knots, values and slopes must have one length, from 1 to {MAX_KNOTS}; "
            f"got {len(knots)}, {len(values)} and {len(slopes)}"
        )
    if knots[0] != 0 or any(a >= b for a, b in itertools.pairwise((*knots, 1.0))):
        raise InputError("the knots must start at 0, increase strictly and stay below 1")
    return knots, values, slopes


def storage_rows(storage: str, params: Mapping[str, Any]) -> dict[str, str]:
    """The row that describes V. It is short, as the bound holds whichever V proves it."""
    if storage == "spline":
        details = f"{len(params['knots'])} knots"
    elif storage == "polynomial":
        details = f"degree {degree_of(params['coefficients'], len(params['scales']))}"
    elif storage == "program":
        details = f"{len(params['operations'])} operations"
    else:
        details = ", ".join(f"{key} = {value}" for key, value in params.items())
    return {"storage": f"{storage}, {details}"}
