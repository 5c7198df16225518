"""The storage function of a certificate, as data: what each family must hold.

``families`` has the function that these parameters define.
"""

import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.entries import (
    increases,
    number,
    numbers,
    positive_number,
    positive_numbers,
    with_keys,
)
from hdiff_jax._proof.program import Program

# A fitted spline has some hundreds of knots. The most that are allowed fill half of a file.
MAX_KNOTS = 20_000
# At this degree a polynomial in three states has 496 terms, and its proof takes a minute or so.
MAX_DEGREE = 30


def checked_params(storage: str, params: object, states: int) -> Mapping[str, Json]:
    """The parameters of a family, as plain numbers and tuples that cannot be changed."""
    known = [name for name, family in _FAMILIES.items() if states in family.states]
    if storage not in known:
        raise InputError(
            f"for {states} states the storage family must be one of {', '.join(known)}; got "
            f"{reprlib.repr(storage)}"
        )
    family = _FAMILIES[storage]
    given = with_keys("params", params, family.keys)
    return MappingProxyType(family.check(given, states))


def _lyapunov(given: Mapping[str, object], states: int) -> dict[str, Json]:
    return {key: number(key, value) for key, value in given.items()}


def _spline(given: Mapping[str, object], states: int) -> dict[str, Json]:
    scale = positive_number("scale", given["scale"])
    knots = numbers("knots", given["knots"])
    values = numbers("values", given["values"])
    slopes = numbers("slopes", given["slopes"])
    if not 1 <= len(knots) == len(values) == len(slopes) <= MAX_KNOTS:
        raise InputError(
            f"knots, values and slopes must have one length, from 1 to {MAX_KNOTS}; "
            f"got {len(knots)}, {len(values)} and {len(slopes)}"
        )
    if knots[0] != 0 or not increases((*knots, 1.0)):
        raise InputError("the knots must start at 0, increase strictly and stay below 1")
    return {"scale": scale, "knots": knots, "values": values, "slopes": slopes}


def _polynomial(given: Mapping[str, object], states: int) -> dict[str, Json]:
    scales = _scales(given["scales"], states)
    coefficients = numbers("coefficients", given["coefficients"])
    degree_of(coefficients, states)  # It raises unless their number fits a degree.
    return {"scales": scales, "coefficients": coefficients}


def _program(given: Mapping[str, object], states: int) -> dict[str, Json]:
    scales = _scales(given["scales"], states)
    return {"scales": scales, "operations": Program(given["operations"], states).operations}


def _scales(given: object, states: int) -> tuple[float, ...]:
    scales = positive_numbers("scales", given)
    if len(scales) != states:
        raise InputError(f"scales must hold {states} numbers, got {len(scales)}")
    return scales


class _Family(NamedTuple):
    """The keys of a family's parameters, the numbers of states that it is for, and its check."""

    keys: tuple[str, ...]
    states: tuple[int, ...]
    check: Callable[[Mapping[str, object], int], dict[str, Json]]


_FAMILIES = {
    "lyapunov": _Family(("beta", "a_tilde"), states=(2,), check=_lyapunov),
    "spline": _Family(("scale", "knots", "values", "slopes"), states=(2,), check=_spline),
    "polynomial": _Family(("scales", "coefficients"), states=(2, 3), check=_polynomial),
    "program": _Family(("scales", "operations"), states=(1, 2, 3), check=_program),
}


def degree_of(coefficients: Sequence[float], variables: int) -> int:
    """The even degree at which a homogeneous polynomial has so many coefficients."""
    for degree in range(2, MAX_DEGREE + 1, 2):
        if math.comb(degree + variables - 1, degree) == len(coefficients):
            return degree
    raise InputError(
        f"{len(coefficients)} coefficients fit no even degree from 2 to {MAX_DEGREE} in "
        f"{variables} variables"
    )
