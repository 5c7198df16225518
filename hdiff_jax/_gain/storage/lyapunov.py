"""The storage function of Voß, Moreno and Reger: a scaled Lyapunov function, for order 2.

`lyapunov` gives the formula of V = ã·L·V_l. Without inputs, and with two functions μ ≥ 0 and η of
the state, V_l changes at the rate

    V̇_l = −k₁·μ + (k₂/k₁)·η = −L·decay,    decay = α₁·μ − (α₂/α₁)·η.

V is a storage function if it then falls faster than the cost e₂² = (k₁z₂)² accrues. That takes:

- Assumption 1, decay > 0. This is α₁²/α₂ > max g, where g = η/μ.
- Assumption 2, ã·decay > (α₁z₂)². This is ã > M = max m, where m = (α₁z₂)²/decay.

g and m do not change along a dilation, so both *thresholds* are maxima over one angle. They are
found by repeated gridding, as m has a very narrow peak when Assumption 1 barely holds.
"""

import dataclasses
from typing import NamedTuple, Self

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
from hdiff_jax._core.types import Real
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Storage

# The half circle is cut into arcs, each searched on its own, as g and m can have several peaks.
_ARCS = 8
# An arc's first grid, in shares of the arc. Arcs overlap, so every peak lies inside one.
_ARC_GRID = np.linspace(-0.1, 1.1, 32)
# So many grids bring the cells to 1e-9, which resolves the narrow peak of m.
_GRIDS = 7
# Added to μ, which vanishes at one angle. Its square, in the derivative of g, is still a float.
_TINY = 1e-150

# The values of β among which tuning looks for a start: 40 in each decade around the usual 1.
_START_BETAS = np.geomspace(0.01, 100, 161)
# Tuning starts ã at this multiple of M, where optima usually are. M + 1 can lie very near the pole
# that the bound has at M.
_START_MULTIPLE = 1.5
# This keeps that start finite where Assumption 1 fails, and M is infinite.
_LARGEST_START = 1e300


def lyapunov(beta: Real = 1.0, a_tilde: Real | None = None) -> Storage:
    """The paper's family V = ã·L·V_l(z), with z = (e₁, e₂/k₁) and::

        V_l = (1 − d)/(2 − d)·|z₁|^((2 − d)/(1 − d)) − z₁z₂ + (1 + β)/(2 − d)·|z₂|^(2 − d).

    It needs α₁²/α₂ > max g (Assumption 1) and ã > M (Assumption 2); `estimate_gain` reports both
    numbers. ``a_tilde`` defaults to M + 1.

    >>> float(lyapunov(beta=1, a_tilde=20)(Differentiator(d=0), [1.0, 0.0]))
    10.0
    """
    params = {"beta": _checked("beta", beta), "a_tilde": _checked("a_tilde", a_tilde)}
    return _Lyapunov(_value, params, name="lyapunov")


def _checked(name: str, value: Real | None) -> Real | None:
    return value if value is None or is_traced(value) else positive(name, value)


def _value(params: dict[str, Array], system: Differentiator, e: Array) -> Array:
    """V at one state e, shaped (2,)."""
    d = system.d
    z1 = e[0]
    z2 = e[1] / system.gains[0]
    first = (1 - d) * abs_power(z1, (2 - d) / (1 - d))
    second = (1 + params["beta"]) * abs_power(z2, 2 - d)
    return params["a_tilde"] * system.L * ((first + second) / (2 - d) - z1 * z2)


class Thresholds(NamedTuple):
    """What Assumptions 1 and 2 compare with. M is ∞ if Assumption 1 fails."""

    g_max: Array
    M: Array


def _g_and_m(d: Array, alpha: Array, beta: Array, angles: Array) -> Array:
    """g at ``angles[0]`` and m at ``angles[1]``, in the shape of the angles, (2, …).

    An angle is that of (⌈z₁⌋^(1/(1 − d)), z₂), which lies on the homogeneous unit circle.
    """
    root = jnp.cos(angles)  # ⌈z₁⌋^(1/(1 − d))
    z2 = jnp.sin(angles)
    mu = (root - z2) ** 2
    eta = root**2 - (1 + beta) * signed_power(z2, 1 - d) * signed_power(root, 1 + d)
    decay = alpha[0] * mu - alpha[1] / alpha[0] * eta
    g = (eta / (mu + _TINY))[0]
    m = ((alpha[0] * z2) ** 2 / decay)[1]
    return jnp.stack([g, m])


@cached_jit
def thresholds(d: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """max g and M, for ``alpha`` shaped (2,).

    By the envelope theorem, their derivatives are those of g and m at the peaks, held fixed.
    """
    arcs = np.pi / _ARCS * (np.arange(_ARCS)[:, None] + _ARC_GRID)
    fixed = jax.lax.stop_gradient((d, alpha, beta))
    grids = jnp.asarray(np.stack([arcs, arcs]))  # one for g and one for m
    peaks = zoom(lambda angles: _g_and_m(*fixed, angles), grids, _GRIDS)
    g_max, m_max = _g_and_m(d, alpha, beta, peaks).max(axis=(1, 2))
    return g_max, jnp.where(alpha[0] ** 2 / alpha[1] > g_max, m_max, jnp.inf)


def _thresholds_at(system: Differentiator, beta: Real) -> Thresholds:
    return Thresholds(*thresholds(*as_arrays((system.d, system.alpha, beta))))


def _of_order_two(system: AnySystem) -> Differentiator:
    """The system, if this family serves it."""
    if not isinstance(system, Differentiator):
        raise InputError("the lyapunov family is for differentiators; use spline or polynomial")
    if system.order != 2:
        raise InputError(f"lyapunov is for order 2, not {system.order}; use polynomial")
    return system


def _likeliest_beta(system: Differentiator) -> float:
    """The β with the least M or, if Assumption 1 fails for all, with the least max g."""

    def rank(beta: float) -> tuple[float, float]:
        found = _thresholds_at(system, beta)
        return float(found.M), float(found.g_max)

    return min(_START_BETAS, key=rank)


class _Lyapunov(Storage):
    """Its params are ``beta`` and ``a_tilde``, which is None until it is completed."""

    positive = True

    def complete(self, system: AnySystem) -> Self:
        system = _of_order_two(system)
        if self.params["a_tilde"] is not None:
            return self
        M = _thresholds_at(system, self.params["beta"]).M
        # Without Assumption 1 no ã works, and any finite one lets the search say so.
        xp = jnp if is_traced(M) else np
        a_tilde = xp.where(xp.isfinite(M), xp.asarray(M) + 1, 1.0)
        return dataclasses.replace(self, params={**self.params, "a_tilde": a_tilde})

    def start(self, system: AnySystem, free: tuple[str, ...] = ()) -> Self:
        system = _of_order_two(system)
        params = dict(self.params)
        if "beta" in free:
            a_tilde = self.complete(system).params["a_tilde"]
            if float(_thresholds_at(system, params["beta"]).M) >= a_tilde:
                # The given β breaks an assumption. Any β that meets both will do as a start.
                params["beta"] = _likeliest_beta(system)
        if "a_tilde" in free and params["a_tilde"] is None:
            M = float(_thresholds_at(system, params["beta"]).M)
            params["a_tilde"] = min(_START_MULTIPLE * M, _LARGEST_START)
        return dataclasses.replace(self, params=params)

    def check(self, system: AnySystem) -> dict[str, float]:
        system = _of_order_two(system)
        beta = float(self.params["beta"])
        a_tilde = float(self.params["a_tilde"])
        g_max, M = map(float, _thresholds_at(system, self.params["beta"]))
        ratio = system.alpha[0] ** 2 / system.alpha[1]
        if np.isnan(g_max + M):
            raise ConvergenceError(f"max g and M overflow float64 at d = {system.d:g}")
        if ratio <= g_max:
            raise InputError(
                f"Assumption 1 is broken: with d = {system.d:g} and beta = {beta:g} the lyapunov "
                f"family needs alpha1^2/alpha2 > {g_max:.8g} (max g), but it is {ratio:.8g}. "
                "Raise alpha1, lower alpha2, change beta, or use the spline family, which takes "
                "any positive gains"
            )
        if a_tilde <= M:
            raise InputError(
                f"Assumption 2 is broken: a_tilde = {a_tilde:.8g} must exceed M = {M:.9g}. "
                "Raise it, or leave it out to get M + 1"
            )
        return {"beta": beta, "a_tilde": a_tilde, "g_max": g_max, "M": M}
