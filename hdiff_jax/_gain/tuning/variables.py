"""The free parameters as variables of about unit scale, in which an optimiser takes its steps.

Positive parameters become logarithms, so no step can make one negative. Others go through arsinh,
which is linear near 0 and logarithmic far from it. Either way a step of 0.01 changes a large
parameter by about 1%, so that one learning rate suits parameters of any size.
"""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hdiff_jax._core.types import PyTree, Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

# The variables, or a gradient or a step in them. Each free name has an entry, which is shaped as
# its parameter is.
Vector: TypeAlias = dict[str, PyTree]


def flattened(x: Vector) -> np.ndarray:
    """All the numbers of x in one row."""
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """The map between a `Vector` x and the parameters.

    Attributes:
        problem: holds the system's parameters at the start.
        storage: holds the storage function's.
        free: names of the system's parameters; and "storage" for all of the storage function's, or
            the keys of some.
        bounds: for each free parameter of the system, and no others, its least and its greatest
            value, shaped (2, …).
        signed: those of them that may be 0 or negative.
    """

    problem: Problem
    storage: Storage
    free: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    bounds: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    signed: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def start(self) -> Vector:
        """The variables at the start, within their bounds."""
        return {name: self.variable(name, self._first_value(name)) for name in self.free}

    def decode(self, x: Vector) -> tuple[Problem, Storage]:
        """The problem and the storage function at x, which may be traced."""
        values = {name: self._parameter(name, variable) for name, variable in x.items()}
        problem = self.problem.with_parameters({name: values[name] for name in self.bounds})
        of_storage = {name: value for name, value in values.items() if name not in self.bounds}
        params = of_storage.pop("storage", self.storage.numbers)
        if of_storage:
            params = params | of_storage
        storage = dataclasses.replace(self.storage, params=params)
        return problem, storage.complete(problem.system)

    def clip(self, x: Vector) -> Vector:
        """The nearest x within the bounds."""
        clipped = dict(x)
        for name, ends in self.bounds.items():
            low, high = self.variable(name, ends)
            clipped[name] = np.clip(x[name], low, high)
        return clipped

    def project(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient without the parts along which a descent would press against a bound."""
        projected = dict(gradient)
        for name, ends in self.bounds.items():
            low, high = self.variable(name, ends)
            pressing = np.where(gradient[name] > 0, x[name] <= low, x[name] >= high)
            projected[name] = np.where(pressing, 0.0, gradient[name])
        return projected

    def numbers(self, x: Vector) -> dict[str, float]:
        """The free parameters at x by name: all of the system's, and V's that are one number."""
        values = {name: self._parameter(name, x[name]) for name in self.free}
        found: dict[str, Real] = {}
        for name in self.bounds:
            found |= self.problem.labelled(name, values.pop(name))
        params = values.get("storage", values)
        if isinstance(params, dict):
            found |= {key: value for key, value in params.items() if jnp.isscalar(value)}
        return {str(name): float(value) for name, value in found.items()}

    def variable(self, name: str, value: PyTree) -> PyTree:
        """The variable for a plain value of this parameter."""
        return jax.tree.map(np.log if self._is_positive(name) else np.arcsinh, value)

    def _parameter(self, name: str, variable: PyTree) -> PyTree:
        """The inverse of `variable`. Written as powers of e, it serves NumPy and JAX alike."""
        if self._is_positive(name):
            return jax.tree.map(lambda x: np.e**x, variable)
        return jax.tree.map(lambda x: (np.e**x - np.e**-x) / 2, variable)

    def _is_positive(self, name: str) -> bool:
        if name in self.bounds:
            return name not in self.signed
        return self.storage.positive

    def _first_value(self, name: str) -> PyTree:
        if name in self.bounds:
            low, high = self.bounds[name]
            return np.clip(self.problem.parameters()[name], low, high)
        return self.storage.numbers if name == "storage" else self.storage.numbers[name]
