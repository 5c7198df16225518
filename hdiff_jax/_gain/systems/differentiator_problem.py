"""The gain problem of a differentiator: from the noise ν and the disturbance δ to one error."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.switches import Switches

from . import noise
from .problem import Problem, WorstPoint, power
from .stability import instability


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DifferentiatorProblem(Problem):
    """Its u is (ν, δ, w), as the innovation w = e₁ + ν may be too small to survive that sum."""

    system: Differentiator
    output: int = dataclasses.field(metadata={"static": True})

    has_user_code = False
    positive_parameters = True
    branches = noise.SIDES + 1
    position_size = 1
    is_differentiator = True

    @property
    def unit(self) -> Any:
        return self.system.scales[self.output] ** (2 / self.system.weights[self.output])

    @property
    def input_scales(self) -> Any:
        acts = np.array([self.inputs != "disturbance", self.inputs != "noise", True])
        return acts * self.system.gains[-1] ** np.array([0.0, 1.0, 0.0])

    @functools.cached_property
    def powers(self) -> Any:
        """The weights over the least of them."""
        return self.system.weights / self.system.weights.min()

    @property
    def frequency(self) -> float:
        """The natural frequency at |w| = 1: the geometric mean of the linear system's poles."""
        return self.system.gains[-1] ** (1 / self.system.order)

    def cusps(self, x: Array, inputs: Array, j: int) -> Array:
        return jnp.zeros(1) if j else jnp.append(0.0, -x[0])

    def state_switches(self, x: Array) -> Switches:
        return Switches(jnp.zeros(0), np.zeros(0, int), [])

    def given(self, x: Any, inputs: Any) -> Any:
        xp = jnp if is_traced((x, inputs)) else np
        return xp.concatenate([inputs, x[..., :1] + inputs[..., :1]], axis=-1)

    def rates(self, x: Any, u: Any) -> tuple[Any, Any]:
        xp = jnp if is_traced((self, x, u)) else np
        along = (None,) * (x.ndim - 1) + (...,)
        r, gains = self.system.weights, self.system.gains
        correction = gains[along] * power(u[..., 2:], (r[1:] / r[0])[along])
        return xp.concatenate([x[..., 1:], u[..., 1:2]], axis=-1) - correction, self._cost(x)

    def _cost(self, x: Any) -> Any:
        y, last = x[..., self.output], self.output == self.system.order - 1
        return y * y if last else power(abs(y), 2 / self.system.weights[self.output])

    def _terms(self, x: Array, slope: Array) -> noise.Terms:
        d, gains, n = self.system.d, self.system.gains, self.system.order
        s, log_c = (1 + d) / (1 - d), None
        if self.inputs != "noise":
            log_c = jnp.log((1 - d) / 2) + s * jnp.log((1 + d) / 2)
            log_c += 2 / (1 - d) * noise.safe_log(slope[..., -1])
        a = self._cost(x) + sum(slope[..., i] * x[..., i + 1] for i in range(n - 1))
        coupling = tuple(gains[i] * slope[..., i] for i in range(n))
        return noise.Terms(self.system.weights, s, x[..., 0], a, coupling, log_c)

    def _noise(self, x: Array, t: Array) -> noise.Noise:
        silent = (np.arange(self.branches) == noise.SIDES) | (self.inputs == "disturbance")
        return noise.noise_at(x[..., 0], t[..., 0], silent[None])

    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Any) -> Array:
        if self.inputs == "disturbance":
            return jnp.zeros((len(x), self.branches, 1))
        terms = self._terms(x[:, : noise.SIDES], slope[:, : noise.SIDES])
        return jnp.pad(noise.worst_noise(terms, fine, shift), [(0, 0), (0, 1)])[..., None]

    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        terms = self._terms(x, slope)
        point = terms, *noise.coefficients(terms, self._noise(x, t))
        g = noise.critical(*jax.lax.stop_gradient(point), noise.NEWTON_STEPS - 1)
        return noise.newton_step(*point, g) / 2

    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        terms = self._terms(x, slope)
        a, log_n = noise.coefficients(terms, self._noise(x, t))
        plus, minus, _ = noise.parts(terms, a, log_n, 2 * log_gain)
        return plus - minus

    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        at = self._noise(x, t)
        nu, w = at.sign_nu * jnp.exp(at.log_nu), at.sign_w * jnp.exp(at.log_w)
        delta = self.worst_disturbance(slope[..., -1], log_gain)
        return jnp.stack(jnp.broadcast_arrays(nu, delta, w), axis=-1)

    def worst_disturbance(self, slope_n: Array, log_gain: Array) -> Array:
        """δ*, which maximises J where ∂ₙV = ``slope_n``."""
        d = self.system.d
        log_size = (1 + d) / (1 - d) * (noise.safe_log((1 + d) / 2 * slope_n) - 2 * log_gain)
        return jnp.where(self.inputs == "noise", 0.0, jnp.sign(slope_n) * jnp.exp(log_size))

    def worst_point(self, x: Any, u: Any) -> WorstPoint:
        return WorstPoint(x, u[0], u[1])

    def admissible(self) -> Array:
        r = self.system.weights
        numbers = jnp.concatenate([r, 2 - r[1:2], self.system.gains, jnp.ravel(self.system.L)])
        return jnp.all((numbers > 0) & (numbers < np.inf))

    def instability(self) -> str | None:
        return instability(self.system)

    def parameters(self) -> dict[str, Any]:
        return {"L": self.system.L, "gains": self.system.gains}

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        system, alpha = self.system, None
        if "gains" in values:
            alpha = values["gains"] / system.L ** np.arange(1.0, system.order + 1)
        return self.of(system.replace(alpha=alpha, L=values.get("L")))

    def default_free(self) -> list[str]:
        return ["L"]

    def check_free(self, names: Collection[str]) -> None:
        if "L" in names and "gains" in names:
            raise InputError("free gains make L redundant; choose one of the two")

    def check_bounds(self, name: str, ends: np.ndarray) -> None:
        """Any positive ends will do."""

    def usual_bounds(self, name: str) -> np.ndarray:
        # γ keeps falling as free gains grow. L has an optimum unless one input acts alone, and its
        # bounds only keep that case finite.
        return np.array({"gains": (0.1, 10.0), "L": (1e-4, 1e4)}[name])

    def labelled(self, name: str, value: Any) -> dict[str, Any]:
        return super().labelled("k" if name == "gains" else name, value)
