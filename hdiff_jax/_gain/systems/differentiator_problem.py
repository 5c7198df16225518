"""The gain problem of a differentiator: from the noise ν and the disturbance δ to one error.

The state is the errors e. With the innovation w = e₁ + ν and eₙ₊₁ = δ, they obey

    ėᵢ = eᵢ₊₁ − kᵢ·⌈w⌋^(rᵢ₊₁/r₁).

δ enters only the last of these, and linearly, so the worst δ has a closed form. That leaves a
search along ν alone, between cusps that are known: `noise` and `worst_noise` do it. `problem` says
what each method returns.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.switches import Switches
from hdiff_jax._core.types import Numbers, Real

from . import noise
from .problem import Problem, WorstPoint, magnitude, power
from .stability import instability
from .worst_noise import worst_noise

_USUAL_BOUNDS = {
    # γ keeps falling as free gains grow, so they will end on a bound: it is kept moderate.
    "gains": (0.1, 10.0),
    # L has an optimum unless one input acts alone, and its bounds only keep that case finite.
    "L": (1e-4, 1e4),
}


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

    @property
    def _has_noise(self) -> bool:
        return self.inputs != "disturbance"

    @property
    def _has_disturbance(self) -> bool:
        return self.inputs != "noise"

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """The weights r₁ … rₙ₊₁ over the least of them."""
        return self.system.weights / self.system.weights.min()

    @property
    def frequency(self) -> float:
        """The natural frequency at |w| = 1: the geometric mean of the linear system's poles."""
        return self.system.gains[-1] ** (1 / self.system.order)

    # The dynamics.

    @property
    def unit(self) -> float:
        return self.system.scales[self.output] ** (2 / self.system.weights[self.output])

    @property
    def input_scales(self) -> np.ndarray:
        # (1, kₙ, 1): a disturbance of kₙ holds the scaled errors at rest at (1, …, 1).
        sizes = self.system.gains[-1] ** np.array([0.0, 1.0, 0.0])
        return np.array([self._has_noise, self._has_disturbance, True]) * sizes

    def given(self, x: Numbers, inputs: Numbers) -> Numbers:
        xp = jnp if is_traced((x, inputs)) else np
        innovation = x[..., :1] + inputs[..., :1]
        return xp.concatenate([inputs, innovation], axis=-1)

    def rates(self, x: Numbers, u: Numbers) -> tuple[Numbers, Numbers]:
        xp = jnp if is_traced((self, x, u)) else np
        r, gains = self.system.weights, self.system.gains
        disturbance, innovation = u[..., 1:2], u[..., 2:]
        like_x = (1,) * (x.ndim - 1) + (-1,)
        correction = gains.reshape(like_x) * power(innovation, (r[1:] / r[0]).reshape(like_x))
        following = xp.concatenate([x[..., 1:], disturbance], axis=-1)
        return following - correction, self._cost(x)

    def _cost(self, x: Numbers) -> Numbers:
        y = x[..., self.output]
        if self.output == self.system.order - 1:
            return y * y  # its weight is 1 at every d
        return magnitude(y, 2 / self.system.weights[self.output])

    # The search over the inputs.

    def cusps(self, x: Array, inputs: Array, j: int) -> Array:
        is_noise = j == 0
        return jnp.append(0.0, -x[0]) if is_noise else jnp.zeros(1)

    def state_switches(self, x: Array) -> Switches:
        return Switches(jnp.zeros(0), np.zeros(0, int), [])

    def _terms(self, x: Array, slope: Array) -> noise.StateTerms:
        d, gains, n = self.system.d, self.system.gains, self.system.order
        s = (1 + d) / (1 - d)
        log_c = None
        if self._has_disturbance:
            # The most of ∂ₙV·δ − γ²·|δ|^(2/(1 + d)) is C·γ^(−2s).
            log_factor = jnp.log((1 - d) / 2) + s * jnp.log((1 + d) / 2)
            log_c = log_factor + 2 / (1 - d) * noise.safe_log(slope[..., -1])
        a = jnp.asarray(self._cost(x)) + sum(slope[..., i] * x[..., i + 1] for i in range(n - 1))
        coupling = tuple(gains[i] * slope[..., i] for i in range(n))
        return noise.StateTerms(self.system.weights, s, x[..., 0], a, coupling, log_c)

    def _noise(self, x: Array, t: Array) -> noise.Noise:
        silent = (np.arange(self.branches) == noise.SIDES) | (not self._has_noise)
        return noise.noise_at(x[..., 0], t[..., 0], silent[None])

    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Real) -> Array:
        if not self._has_noise:
            return jnp.zeros((len(x), self.branches, 1))
        terms = self._terms(x[:, : noise.SIDES], slope[:, : noise.SIDES])
        beside_cusps = worst_noise(terms, fine, shift)
        # The last branch is the one point ν = 0, so any position will do.
        return jnp.pad(beside_cusps, [(0, 0), (0, 1)])[..., None]

    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        terms = self._terms(x, slope)
        A, log_n = noise.coefficients(terms, self._noise(x, t))
        # Only the last of Newton's steps is differentiated. At the root, that is exact.
        constants = jax.lax.stop_gradient((terms, A, log_n))
        g = noise.critical(*constants, noise.NEWTON_STEPS - 1)
        return noise.newton_step(terms, A, log_n, g) / 2

    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        terms = self._terms(x, slope)
        A, log_n = noise.coefficients(terms, self._noise(x, t))
        parts = noise.parts(terms, A, log_n, 2 * log_gain)
        return parts.plus - parts.minus

    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        at = self._noise(x, t)
        nu = at.sign_nu * jnp.exp(at.log_nu)
        w = at.sign_w * jnp.exp(at.log_w)
        delta = self.worst_disturbance(slope[..., -1], log_gain)
        return jnp.stack(jnp.broadcast_arrays(nu, delta, w), axis=-1)

    def worst_disturbance(self, slope_n: Array, log_gain: Real) -> Array:
        """δ* = ⌈(1 + d)/2·∂ₙV/γ²⌋^((1 + d)/(1 − d)), which maximises J where ∂ₙV = ``slope_n``."""
        d = self.system.d
        log_size = (1 + d) / (1 - d) * (noise.safe_log((1 + d) / 2 * slope_n) - 2 * log_gain)
        return jnp.where(self._has_disturbance, jnp.sign(slope_n) * jnp.exp(log_size), 0.0)

    def worst_point(self, x: Numbers, u: Numbers) -> WorstPoint:
        return WorstPoint(errors=x, noise=u[0], disturbance=u[1])

    # Whether there is a gain to find.

    def admissible(self) -> Array:
        r = self.system.weights
        # All of these must be positive and finite. `scope.why_no_gain` says why r₂ < 2.
        numbers = jnp.concatenate([r, 2 - r[1:2], self.system.gains, jnp.ravel(self.system.L)])
        return jnp.all((numbers > 0) & (numbers < np.inf))

    def instability(self) -> str | None:
        return instability(self.system)

    # Tuning.

    def parameters(self) -> dict[str, Real]:
        return {"L": self.system.L, "gains": self.system.gains}

    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        system = self.system
        alpha = None
        if "gains" in values:
            alpha = values["gains"] / system.L ** np.arange(1.0, system.order + 1)
        return self.of(system.replace(alpha=alpha, L=values.get("L")))

    def default_free(self) -> list[str]:
        return ["L"]

    def check_free(self, names: Collection[str]) -> None:
        if "L" in names and "gains" in names:
            raise InputError("free gains make L redundant; choose one of the two")

    def usual_bounds(self, name: str) -> np.ndarray:
        return np.array(_USUAL_BOUNDS[name])

    def check_bounds(self, name: str, ends: np.ndarray) -> None:
        """Any positive ends will do."""

    def labelled(self, name: str, value: Real) -> dict[str, Real]:
        return super().labelled("k" if name == "gains" else name, value)
