"""The free parameters as unconstrained variables of about unit scale."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._differentiator import Differentiator
from ..._storage.base import Storage


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """A map between a dict x, with one entry for each name in ``free``, and the parameters.

    Positive parameters become logarithms. Others go through arsinh, which is linear near 0 and
    logarithmic far from it, so that one learning rate suits parameters of any size.
    """

    diff: Differentiator
    storage: Storage
    # "L", "gains", "storage" for all of its parameters, or keys of its parameters; in this order.
    free: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    # The least and the greatest L or gains, if they are free and bounded.
    bounds: Any = None

    def start(self) -> dict[str, Any]:
        squash = np.log if self.storage._positive else np.arcsinh
        x: dict[str, Any] = {}
        for name in self.free:
            if name in ("L", "gains"):
                x[name] = np.log(getattr(self.diff, name))
            else:
                params = self.storage.params
                x[name] = jax.tree.map(squash, params if name == "storage" else params[name])
        return self.clip(x)

    def clip(self, x: dict[str, Any]) -> dict[str, Any]:
        """The nearest x within the bounds."""
        if self.bounds is None:
            return x
        low, high = np.log(self.bounds)
        return {k: np.clip(v, low, high) if k in ("L", "gains") else v for k, v in x.items()}

    def project(self, x: dict[str, Any], gradient: dict[str, Any]) -> dict[str, Any]:
        """The gradient without the parts that press against a bound."""
        if self.bounds is None:
            return gradient
        name, (low, high) = self.free[0], np.log(self.bounds)
        pressing = np.where(gradient[name] > 0, x[name] <= low, x[name] >= high)
        return {**gradient, name: np.where(pressing, 0.0, gradient[name])}

    def decode(self, x: dict[str, Any]) -> tuple[Differentiator, Storage]:
        """The parameters, from NumPy or traced variables alike."""

        def expand(value: Any) -> Any:
            return np.e**value if self.storage._positive else (np.e**value - np.e**-value) / 2

        diff, params = self.diff, self.storage.params
        for name, value in x.items():
            if name == "L":
                diff = diff.replace(L=np.e**value)
            elif name == "gains":
                diff = diff.replace(alpha=np.e**value / diff.L ** np.arange(1.0, diff.order + 1))
            elif name == "storage":
                params = jax.tree.map(expand, value)
            else:
                params = {**params, name: jax.tree.map(expand, value)}
        return diff, dataclasses.replace(self.storage, params=params)._completed(diff)

    def numbers(self, x: dict[str, Any]) -> dict[str, float]:
        """The free parameters that are single numbers, by name; the gains are k1, k2 and so on."""
        diff, storage = self.decode(x)
        found = {"L": diff.L} if "L" in x else {}
        if "gains" in x:
            found |= {f"k{i}": gain for i, gain in enumerate(diff.gains, start=1)}
        if isinstance(storage.params, dict):
            found |= {k: v for k, v in storage.params.items() if k in x or "storage" in x}
        return {
            str(k): float(v)
            for k, v in found.items()
            if np.isscalar(v) or getattr(v, "shape", None) == ()
        }
