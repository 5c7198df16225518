"""The free parameters as unconstrained variables of about unit scale."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """A map between a dict x, with one entry for each name in ``free``, and the parameters.

    Positive parameters become logarithms. Others go through arsinh, which is linear near 0 and
    logarithmic far from it, so that one learning rate suits parameters of any size.
    """

    problem: Problem
    storage: Storage
    # Parameters of the system, "storage" for all of its parameters, or keys of those.
    free: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    # The least and the greatest value of each free parameter of the system.
    bounds: dict[str, Any] = dataclasses.field(default_factory=dict)
    # Those of them that may be 0 or negative.
    signed: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def _positive(self, name: str) -> bool:
        return name not in self.signed if name in self.bounds else self.storage.positive

    def squash(self, name: str, value: Any) -> Any:
        """The variable for a parameter's value."""
        return jax.tree.map(np.log if self._positive(name) else np.arcsinh, value)

    def _expand(self, name: str, value: Any) -> Any:
        positive = self._positive(name)
        return jax.tree.map(lambda x: np.e**x if positive else (np.e**x - np.e**-x) / 2, value)

    def start(self) -> dict[str, Any]:
        params, own = self.storage.numbers, self.problem.parameters()
        values = {name: np.clip(own[name], *ends) for name, ends in self.bounds.items()}
        values |= {k: params if k == "storage" else params[k] for k in self.free if k not in values}
        return {name: self.squash(name, values[name]) for name in self.free}

    def clip(self, x: dict[str, Any]) -> dict[str, Any]:
        """The nearest x within the bounds."""
        return x | {k: np.clip(x[k], *self.squash(k, ends)) for k, ends in self.bounds.items()}

    def project(self, x: dict[str, Any], gradient: dict[str, Any]) -> dict[str, Any]:
        """The gradient without the parts that press against a bound."""
        projected = dict(gradient)
        for name, ends in self.bounds.items():
            low, high = self.squash(name, ends)
            pressing = np.where(gradient[name] > 0, x[name] <= low, x[name] >= high)
            projected[name] = np.where(pressing, 0.0, gradient[name])
        return projected

    def decode(self, x: dict[str, Any]) -> tuple[Problem, Storage]:
        """The parameters, from NumPy or traced variables alike."""
        values = {name: self._expand(name, value) for name, value in x.items()}
        problem = self.problem.with_parameters({name: values.pop(name) for name in self.bounds})
        params = values.pop("storage", self.storage.numbers)
        storage = dataclasses.replace(self.storage, params=params | values if values else params)
        return problem, storage.complete(problem.system)

    def numbers(self, x: dict[str, Any]) -> dict[str, float]:
        """The free parameters that are single numbers, by name."""
        values = {name: self._expand(name, x[name]) for name in self.free}
        found: dict[str, Any] = {}
        for name in self.bounds:
            found |= self.problem.labelled(name, values.pop(name))
        params = values.get("storage", values)
        if isinstance(params, dict):
            found |= {k: v for k, v in params.items() if jnp.isscalar(v)}
        return {str(name): float(value) for name, value in found.items()}
