"""The critical γ of a differentiator at one state and noise, with the worst disturbance put in.

`problem` defines J, the critical γ, branches and positions. J is concave in the disturbance δ, and
the best δ has a closed form. With it, the innovation w = e₁ + ν and s = (1 + d)/(1 − d),

    J = A + C·γ^(−2s) − N·γ²,     A = a − Σ kᵢ·∂ᵢV·⌈w⌋^(rᵢ₊₁/r₁),     N = |ν|^(2/r₁),

where a and C depend on the state alone. Newton's method finds the g = log γ² at which J = 0. It
works on the logarithm of J's positive part over its negative part, which is nearly linear in g.

C, N and w are kept as logarithms too: s reaches 199 at d = 0.99, and peaks lie at w too small to be
told from 0 in the sum e₁ + ν.

J has cusps at w = 0 and ν = 0, and narrow peaks next to them. The branches are, as ν increases,

    0: below the lower cusp,  1: above it,  2: below the upper cusp,  3: above it,

and a fifth is ν = 0 itself. A position t is the logarithm of the distance from the branch's own
cusp, in which J is smooth. On the *inner* branches 1 and 2 that distance is a share of |e₁|.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Numbers, Real

from .problem import LOG_ZERO

# The branches that lie beside a cusp. This is also the index of the fifth.
SIDES = 4
# Newton's method for the critical g needs about log(1/s) + 3 steps; this serves d ≥ -0.99.
NEWTON_STEPS = 8
# Keeps logarithms and quotients finite; its square is still a float64.
TINY = 1e-150


class StateTerms(NamedTuple):
    """The parts of J that do not depend on the inputs. Arrays are shaped (rows, branches or 1)."""

    r: np.ndarray  # the weights r₁ … rₙ₊₁
    s: float
    e1: Array
    a: Array  # ∇V·ė without correction and disturbance, plus the cost
    coupling: tuple[Array, ...]  # kᵢ·∂ᵢV for each i
    log_c: Array | None  # None without a disturbance


class Noise(NamedTuple):
    """A noise ν and its innovation w = e₁ + ν, as signs and logarithms of sizes."""

    sign_w: Array
    log_w: Array
    sign_nu: Array
    log_nu: Array


class SignedParts(NamedTuple):
    """J = plus − minus, where both are positive."""

    plus: Array
    minus: Array
    fall: Array  # the rate at which log(plus/minus) falls as g grows


class Layout(NamedTuple):
    """What tells the branches apart. Each array has the branches along axis 1."""

    at_lower_cusp: np.ndarray
    inner: np.ndarray
    direction: np.ndarray  # 1 if ν grows with the distance from the cusp, or else −1

    def starts_at_w(self, e1: Real) -> Numbers:
        """Whether each branch's own cusp is w = 0. That is the lower one if e₁ ≥ 0."""
        return self.at_lower_cusp == (e1 >= 0)


def layout(branches: int, ndim: int) -> Layout:
    """The layout of the first so many branches, for arrays with ``ndim`` axes."""
    branch = np.arange(branches).reshape((1, -1) + (1,) * (ndim - 2))
    return Layout(
        at_lower_cusp=branch < 2,
        inner=(branch == 1) | (branch == 2),
        direction=np.where(branch % 2, 1.0, -1.0),
    )


def safe_log(x: Real) -> Array:
    """log |x|, which stays finite at 0, as its slope does."""
    return jnp.log(jnp.abs(x) + TINY)


def noise_at(e1: Real, t: Array, silent: np.ndarray | np.bool_ = np.False_) -> Noise:
    """The noise at the positions ``t``, shaped (rows, branches, …); 0 where it is ``silent``."""
    branches = layout(t.shape[1], t.ndim)
    # Of w and ν, the *near* one vanishes at the branch's own cusp, and the *far* one at the other.
    log_near = jnp.where(silent, LOG_ZERO, t + branches.inner * safe_log(e1))
    near_is_w = branches.starts_at_w(e1) & ~silent
    far = branches.direction * jnp.exp(log_near) + jnp.where(near_is_w, -e1, e1)
    sign_far = jnp.sign(far)
    log_far = safe_log(far)
    return Noise(
        sign_w=jnp.where(near_is_w, branches.direction, sign_far),
        log_w=jnp.where(near_is_w, log_near, log_far),
        sign_nu=jnp.where(near_is_w, sign_far, branches.direction),
        log_nu=jnp.where(near_is_w, log_far, log_near),
    )


def corrections(r: np.ndarray, sign_w: Array, log_w: Array) -> list[Array]:
    """⌈w⌋^(rᵢ₊₁/r₁) for each i."""
    log_root = log_w / r[0]
    return [sign_w * jnp.exp(r[i] * log_root) for i in range(1, len(r))]


def corrected(a: Array, coupling: Sequence[Array], powers: Sequence[Array]) -> Array:
    """A, for these `corrections`."""
    return a - sum(b * power for b, power in zip(coupling, powers, strict=True))


def coefficients(terms: StateTerms, noise: Noise) -> tuple[Array, Array]:
    """A and log N."""
    powers = corrections(terms.r, noise.sign_w, noise.log_w)
    return corrected(terms.a, terms.coupling, powers), 2 / terms.r[0] * noise.log_nu


def parts(terms: StateTerms, A: Array, log_n: Array, g: Array) -> SignedParts:
    """J at g = log γ², as its positive and its negative part."""
    gained = 0.0 if terms.log_c is None else jnp.exp(terms.log_c - terms.s * g)
    paid = jnp.exp(log_n + g)
    plus = lax.max(A, 0.0) + gained + TINY
    minus = lax.max(-A, 0.0) + paid + TINY
    return SignedParts(plus, minus, fall=terms.s * gained / plus + paid / minus)


def newton_step(terms: StateTerms, A: Array, log_n: Array, g: Array) -> Array:
    """A better g. From the critical g, the result also has the derivatives of the critical g."""
    plus, minus, fall = parts(terms, A, log_n, g)
    # 2(plus − minus)/(plus + minus) stands in for log(plus/minus): XLA vectorises exp but not log.
    return g + (plus - minus) * lax.stop_gradient(2 / ((plus + minus) * fall + TINY))


def critical(terms: StateTerms, A: Array, log_n: Array, steps: int) -> Array:
    """The g at which J = 0, by Newton's ``steps`` from where its two largest terms cancel."""
    log_a = safe_log(A)
    if terms.log_c is None:
        return jnp.where(A > 0, log_a - log_n, LOG_ZERO)
    # The g at which two of the three terms of J are equal in size.
    c_equals_n = (terms.log_c - log_n) / (1 + terms.s)
    a_equals_n = log_a - log_n
    a_equals_c = (terms.log_c - log_a) / terms.s
    g = jnp.where(A > 0, lax.max(c_equals_n, a_equals_n), jnp.minimum(c_equals_n, a_equals_c))
    return lax.fori_loop(0, steps, lambda _, g: newton_step(terms, A, log_n, g), g)
