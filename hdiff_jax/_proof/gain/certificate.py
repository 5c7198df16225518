"""A claim about the gain of a differentiator."""

import dataclasses
import reprlib
from typing import Any, ClassVar, Self

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof import MAX_BOXES
from hdiff_jax._proof.claim import entries, is_integer, number, numbers
from hdiff_jax._proof.storage.parameters import GainClaim, checked_params, storage_rows

from .inequality import Inequality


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
        d, alpha = number("d", self.d), numbers("alpha", self.alpha)
        check_order(order := len(alpha))
        if not -1 < d < 1 / (order - 1):
            raise InputError(f"d must lie strictly between -1 and {1 / (order - 1):g}, got {d!r}")
        if not is_integer(self.output) or self.output not in range(order):
            choices = "0 or 1" if order == 2 else "0, 1 or 2"
            raise InputError(f"output must be {choices}, got {reprlib.repr(self.output)}")
        one_of("inputs", self.inputs, ("both", "noise", "disturbance"))
        self.__dict__.update(
            gamma=positive("gamma", number("gamma", self.gamma)),
            d=d,
            alpha=tuple(positive("alpha", gain) for gain in alpha),
            L=positive("L", number("L", self.L)),
            params=checked_params(self.storage, self.params, order),
            output=int(self.output),
        )

    @property
    def max_boxes(self) -> int:
        return MAX_BOXES if self.storage in ("lyapunov", "spline") else super().max_boxes

    @property
    def format_version(self) -> int:
        return 1 if self.storage in ("lyapunov", "spline") else super().format_version

    def _problem(self) -> Inequality:
        return Inequality(self)

    def fields(self) -> dict[str, Any]:
        keys = ("d", "L", "alpha", "storage", "output", "inputs")
        return {"order": len(self.alpha), **{key: getattr(self, key) for key in keys}}

    def rows(self) -> dict[str, str]:
        order = len(self.alpha)
        inputs = "noise and disturbance" if self.inputs == "both" else f"{self.inputs} alone"
        return {
            "differentiator": f"order {order}, d = {self.d}, L = {self.L}, alpha = {self.alpha}",
            **storage_rows(self.storage, self.params),
            "claim": f"the gain from {inputs} to e{self.output + 1} is at most {self.gamma}",
        }

    def _document(self) -> dict[str, Any]:
        return {
            "gamma": self.gamma,
            "differentiator": {"d": self.d, "alpha": self.alpha, "L": self.L},
            "output": self.output,
            "inputs": self.inputs,
            "storage": {"name": self.storage, "params": dict(self.params)},
        }

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        top = ("gamma", "differentiator", "output", "inputs", "storage")
        gamma, differentiator, output, inputs, storage = entries("the file", document, top)
        d, alpha, L = entries("differentiator", differentiator, ("d", "alpha", "L"))
        name, params = entries("storage", storage, ("name", "params"))
        claim = {"storage": name, "params": params, "output": output, "inputs": inputs}
        return cls(gamma=gamma, d=d, alpha=alpha, L=L, **claim)


def check_order(order: int) -> None:
    """Refuse an order that the checker does not cover."""
    if order not in (2, 3):
        raise InputError(
            f"proofs cover orders 2 and 3 (two or three values in alpha), got order {order}; "
            "for order 4, `hdiff gain` and `hdiff bracket` give searched bounds"
        )
