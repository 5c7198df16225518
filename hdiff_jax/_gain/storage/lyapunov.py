"""The storage function of Voß, Moreno and Reger: a scaled Lyapunov function, for order 2."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.homogeneous.algebra import abs_power, signed_power
from hdiff_jax._core.homogeneous.zoom import zoom
from hdiff_jax._core.precision import as_arrays, is_traced

from .base import Storage


def lyapunov(beta: Any = 1.0, a_tilde: Any = None) -> Storage:
    """The paper's family V = ã·L·V_l(z), with z = (e₁, e₂/k₁) and::

        V_l = (1 − d)/(2 − d)·|z₁|^((2 − d)/(1 − d)) − z₁z₂ + (1 + β)/(2 − d)·|z₂|^(2 − d).

    It needs α₁²/α₂ > max g (Assumption 1) and ã > M (Assumption 2); `estimate_gain` reports both
    numbers. ``a_tilde`` defaults to M + 1.

    >>> float(lyapunov(beta=1, a_tilde=20)(Differentiator(d=0), [1.0, 0.0]))
    10.0
    """
    given = {"beta": beta, "a_tilde": a_tilde}
    params = {k: v if v is None or is_traced(v) else positive(k, v) for k, v in given.items()}
    return _Lyapunov(_value, params, name="lyapunov")


def _value(params: dict[str, Array], system: Differentiator, e: Array) -> Array:
    d, z1, z2 = system.d, e[0], e[1] / system.gains[0]
    first = (1 - d) * abs_power(z1, (2 - d) / (1 - d))
    second = (1 + params["beta"]) * abs_power(z2, 2 - d)
    return params["a_tilde"] * system.L * ((first + second) / (2 - d) - z1 * z2)


def _ratios(d: Array, alpha: Array, beta: Array, angle: Array) -> Array:
    """g at ``angle[0]`` and m at ``angle[1]``, from V̇_l = −k₁·μ + (k₂/k₁)·η.

    The angle is that of (⌈z₁⌋^(1/(1 − d)), z₂), which lies on the homogeneous unit circle.
    """
    root, z2 = jnp.cos(angle), jnp.sin(angle)
    mu = (root - z2) ** 2
    eta = root**2 - (1 + beta) * signed_power(z2, 1 - d) * signed_power(root, 1 + d)
    decay = alpha[0] * mu - alpha[1] / alpha[0] * eta
    return jnp.stack([(eta / (mu + 1e-150))[0], ((alpha[0] * z2) ** 2 / decay)[1]])


@cached_jit
def thresholds(d: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """max g and M, differentiable by the envelope theorem. M is ∞ if Assumption 1 fails."""
    # Eight overlapping arcs of the half circle, each searched on its own. Seven passes bring
    # the cells to 1e-9, which resolves the narrow peak of m when Assumption 1 barely holds.
    arcs = np.pi / 8 * (np.arange(8)[:, None] + np.linspace(-0.1, 1.1, 32))
    fixed = jax.lax.stop_gradient((d, alpha, beta))
    best = zoom(lambda angle: _ratios(*fixed, angle), jnp.asarray(np.stack([arcs, arcs])), 7)
    g_max, m_max = _ratios(d, alpha, beta, best).max(axis=(1, 2))
    return g_max, jnp.where(alpha[0] ** 2 / alpha[1] > g_max, m_max, jnp.inf)


class _Lyapunov(Storage):
    positive = True

    def _thresholds(self, system: Differentiator, beta: Any = None) -> tuple[Array, Array]:
        given = (system.d, system.alpha, self.params["beta"] if beta is None else beta)
        return thresholds(*as_arrays(given))

    def complete(self, system: Differentiator) -> Self:
        if not isinstance(system, Differentiator):
            raise InputError("the lyapunov family is for differentiators; use spline or polynomial")
        if system.order != 2:
            raise InputError(f"lyapunov is for order 2, not {system.order}; use polynomial")
        if self.params["a_tilde"] is not None:
            return self
        m_max = self._thresholds(system)[1]
        # Without Assumption 1 no ã works, and any finite one lets the search say so.
        xp = jnp if is_traced(m_max) else np
        a_tilde = xp.where(xp.isfinite(m_max), xp.asarray(m_max) + 1, 1.0)
        return dataclasses.replace(self, params={**self.params, "a_tilde": a_tilde})

    def check(self, system: Differentiator) -> dict[str, float]:
        beta, a_tilde = float(self.params["beta"]), float(self.params["a_tilde"])
        g_max, m_max = map(float, self._thresholds(system))
        ratio = system.alpha[0] ** 2 / system.alpha[1]
        if np.isnan(g_max + m_max):
            raise ConvergenceError(f"max g and M overflow float64 at d = {system.d:g}")
        if ratio <= g_max:
            raise InputError(
                f"Assumption 1 is broken: with d = {system.d:g} and beta = {beta:g} the lyapunov "
                f"family needs alpha1^2/alpha2 > {g_max:.8g} (max g), but it is {ratio:.8g}. "
                "Raise alpha1, lower alpha2, change beta, or use the spline family, which takes "
                "any positive gains"
            )
        if a_tilde <= m_max:
            raise InputError(
                f"Assumption 2 is broken: a_tilde = {a_tilde:.8g} must exceed M = {m_max:.9g}. "
                "Raise it, or leave it out to get M + 1"
            )
        return {"beta": beta, "a_tilde": a_tilde, "g_max": g_max, "M": m_max}

    def start(self, system: Differentiator, free: tuple[str, ...] = ()) -> Self:
        start, params = self.complete(system), dict(self.params)
        if "beta" in free and float(self._thresholds(system)[1]) >= start.params["a_tilde"]:
            # Any admissible β will do, and the one with the least M is the likeliest to be one.
            betas = np.geomspace(0.01, 100, 161)
            ranks = [tuple(map(float, self._thresholds(system, b)))[::-1] for b in betas]
            params["beta"] = betas[ranks.index(min(ranks))]
        if "a_tilde" in free and params["a_tilde"] is None:
            # M + 1 can lie very near the pole at M; optima are usually near 1.5·M.
            params["a_tilde"] = min(1.5 * float(self._thresholds(system, params["beta"])[1]), 1e300)
        return dataclasses.replace(self, params=params)
