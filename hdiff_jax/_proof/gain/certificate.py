"""A claim about the gain of a differentiator. ``inequality`` proves it."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.claim import MAX_BOXES
from hdiff_jax._proof.entries import (
    checked_output,
    number,
    numbers,
    positive_number,
    positive_numbers,
    with_keys,
)
from hdiff_jax._proof.storage.params import checked_params
from hdiff_jax._proof.storage.storage_claim import StorageClaim

_FILE_KEYS = ("gamma", "differentiator", "output", "inputs", "storage")
_DIFFERENTIATOR_KEYS = ("d", "alpha", "L")
# The families for order 2 alone. They need the fewest boxes, and a file of version 1 holds them.
_PLANAR_FAMILIES = ("lyapunov", "spline")


@dataclasses.dataclass(frozen=True, kw_only=True)
class GainClaim(StorageClaim):
    """The claim that a storage function bounds a gain by γ."""

    gamma: float

    bound_name: ClassVar[str] = "gamma"
    meaning: ClassVar[str] = "V > 0 and J < 0 for every state and input"
    stability: ClassVar[str | None] = "without input, globally asymptotically stable"

    @property
    def bound(self) -> float:
        return self.gamma


@dataclasses.dataclass(frozen=True, kw_only=True)
class Certificate(GainClaim):
    """The claim that a storage function bounds the gain of a differentiator by γ.

    It holds no proof and no verdict: `verify` does the whole proof from these numbers.
    `Certificate.load` also reads the other kinds of claim.

    Attributes:
        gamma: γ.
        d, alpha, L: the differentiator, of order 2 or 3, with the gains kᵢ = αᵢ·Lⁱ.
        storage: the family: ``"lyapunov"`` or ``"spline"`` at order 2, ``"polynomial"`` at
            order 3, or ``"program"`` for any other function.
        params: its parameters, as in the file.
        output: the derivative whose error is the output.
        inputs: ``"both"``, or ``"noise"`` or ``"disturbance"`` with the other one zero.

    >>> Certificate(gamma=4.05, d=-0.5, alpha=[3, 2.598], L=0.975, storage="lyapunov",
    ...             params={"beta": 1, "a_tilde": 16.72}).alpha
    (3.0, 2.598)
    """

    d: float
    alpha: tuple[float, ...]
    L: float
    output: int = 1
    inputs: str = "both"

    kind: ClassVar[str] = "gain"

    def __post_init__(self) -> None:
        d = number("d", self.d)
        order = len(numbers("alpha", self.alpha))
        check_order(order)
        # In this range all the weights, 1 − (n − 1)·d to 1 + d, are positive.
        if not -1 < d < 1 / (order - 1):
            raise InputError(f"d must lie strictly between -1 and {1 / (order - 1):g}, got {d!r}")
        self._store(
            d=d,
            output=checked_output(self.output, order),
            inputs=one_of("inputs", self.inputs, ("both", "noise", "disturbance")),
            gamma=positive_number("gamma", self.gamma),
            alpha=positive_numbers("alpha", self.alpha),
            L=positive_number("L", self.L),
            params=checked_params(self.storage, self.params, order),
        )

    @property
    def max_boxes(self) -> int:
        return MAX_BOXES if self.storage in _PLANAR_FAMILIES else super().max_boxes

    @property
    def format_version(self) -> int:
        return 1 if self.storage in _PLANAR_FAMILIES else 2

    def fields(self) -> dict[str, Json]:
        about = self._pick("d", "L", "alpha", "storage", "output", "inputs")
        return {"order": len(self.alpha), **about}

    def rows(self) -> dict[str, str]:
        order = len(self.alpha)
        inputs = "noise and disturbance" if self.inputs == "both" else f"{self.inputs} alone"
        return {
            "differentiator": f"order {order}, d = {self.d}, L = {self.L}, alpha = {self.alpha}",
            "storage": self._storage_in_words(),
            "claim": f"the gain from {inputs} to e{self.output + 1} is at most {self.gamma}",
        }

    def _document(self) -> dict[str, Json]:
        return {
            "gamma": self.gamma,
            "differentiator": self._pick(*_DIFFERENTIATOR_KEYS),
            "output": self.output,
            "inputs": self.inputs,
            "storage": self._storage_entry(),
        }

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        given = with_keys("the file", document, _FILE_KEYS)
        given |= with_keys("differentiator", given.pop("differentiator"), _DIFFERENTIATOR_KEYS)
        return given | cls._storage_arguments(given["storage"])


def check_order(order: int) -> None:
    """Refuse an order that the checker does not cover."""
    if order not in (2, 3):
        raise InputError(
            f"proofs cover orders 2 and 3 (two or three values in alpha), got order {order}; "
            "for order 4, `hdiff gain` and `hdiff bracket` give searched bounds"
        )
