"""The differentiator's value function at a state, and the noise that maximises it.

J is concave in δ. With the best δ put in, w = e₁ + ν and s = (1 + d)/(1 − d),

    J = A + C·γ^(−2s) − N·γ²,     A = a − Σ kᵢ·∂ᵢV·⌈w⌋^(rᵢ₊₁/r₁),     N = |ν|^(2/r₁).

C, N, w and g = log γ² are kept as logarithms: s reaches 199 at d = 0.99, and peaks lie at w too
small to be told from 0 in the sum e₁ + ν.

J has cusps at w = 0 and ν = 0, and narrow peaks next to them. Four branches lie on either side of
each cusp, in the order of increasing ν, and a fifth is ν = 0. A position is the logarithm of the
distance from the cusp, in which J is smooth; between the cusps it is a share of |e₁|.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .problem import LOG_ZERO

SIDES = 4

# The grid of log(distance/|e₁|)/r₁, outside the cusps and between them. It is dense where several
# powers compete, and sparse in the tails, where J has at most one peak. Its ends only bound it.
_OUTER = [-44, -32, -22, -15, -10.5, -7.5, -5.6, -4.2, -3.1, -2.2, -1.4, -0.7]
_OUTER += [0, 0.7, 1.4, 2.2, 3.1, 4.1, 5.2, 6.4, 7.7, 9.1, 10.6, 12.2, 14.5, 19, 30]
_INNER = [-44, -32, -22, -15, -10.5, -7.8, -6.2, -5, -4.2, -3.5, -3, -2.6, -2.25, -1.95]
_INNER += [-1.65, -1.4, -1.15, -0.95, -0.75, -0.6, -0.45, -0.32, -0.21, -0.12, -0.05, 0, 0]
# The inner branches reach this share of the way, and so overlap: no peak lies at the end of both.
_REACH = 0.7
# Below this logarithm of |e₁|^(1/r₁), the outer grid no longer shrinks with e₁.
_NEGLIGIBLE = -12.0
# Newton's method for the critical g needs about log(1/s) + 3 steps; this serves d ≥ -0.99.
NEWTON_STEPS = 8
# The position is improved until a step promises less than this; the next would add its square.
_SETTLED, _MOST_STEPS = 1e-7, 24
# Keeps logarithms and quotients finite; its square is still a float64.
_TINY = 1e-150


class Terms(NamedTuple):
    """The parts of J that depend on the state alone, shaped (rows, branches or 1)."""

    r: np.ndarray  # the weights
    s: float
    e1: Array
    a: Array  # ∇V·ė without correction and disturbance, plus the cost
    coupling: tuple[Array, ...]  # kᵢ·∂ᵢV
    log_c: Array | None  # None without a disturbance


class Noise(NamedTuple):
    """A noise ν and its innovation w = e₁ + ν, as signs and logarithms."""

    sign_w: Array
    log_w: Array
    sign_nu: Array
    log_nu: Array


def safe_log(x: Array) -> Array:
    """log |x|, which stays finite at 0, as its slope does."""
    return jnp.log(jnp.abs(x) + _TINY)


def _kinds(count: int, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each branch along axis 1: its number, whether it is inner, and the way that it points."""
    branch = np.arange(count).reshape((1, -1) + (1,) * (ndim - 2))
    return branch, (branch == 1) | (branch == 2), np.where(branch % 2, 1.0, -1.0)


def noise_at(e1: Any, t: Array, silent: Any = np.False_) -> Noise:
    """The noise at the positions ``t``, shaped (rows, branches, …); 0 where it is ``silent``."""
    branch, inner, direction = _kinds(t.shape[1], t.ndim)
    log_near = jnp.where(silent, LOG_ZERO, t + inner * safe_log(e1))
    near_is_w = ((branch < 2) == (e1 >= 0)) & ~silent
    far = direction * jnp.exp(log_near) + jnp.where(near_is_w, -e1, e1)
    near_pair: tuple[Any, Any] = direction, log_near
    far_pair: tuple[Any, Any] = jnp.sign(far), safe_log(far)
    ordered = zip(near_pair + far_pair, far_pair + near_pair, strict=True)
    return Noise(*(jnp.where(near_is_w, one, other) for one, other in ordered))


def _powers(r: np.ndarray, noise: Noise) -> list[Array]:
    log_root = noise.log_w / r[0]
    return [noise.sign_w * jnp.exp(r[i] * log_root) for i in range(1, len(r))]


def _a(terms: Terms, powers: list[Array]) -> Array:
    return terms.a - sum(b * power for b, power in zip(terms.coupling, powers, strict=True))


def coefficients(terms: Terms, noise: Noise) -> tuple[Array, Array]:
    """A and log N."""
    return _a(terms, _powers(terms.r, noise)), 2 / terms.r[0] * noise.log_nu


def parts(terms: Terms, a: Array, log_n: Array, g: Array) -> tuple[Array, Array, Array]:
    """J's positive part, its negative part, and the rate at which the log of their ratio falls."""
    gained = 0.0 if terms.log_c is None else jnp.exp(terms.log_c - terms.s * g)
    paid = jnp.exp(log_n + g)
    plus, minus = lax.max(a, 0.0) + gained + _TINY, lax.max(-a, 0.0) + paid + _TINY
    return plus, minus, terms.s * gained / plus + paid / minus


def newton_step(terms: Terms, a: Array, log_n: Array, g: Array) -> Array:
    """A better g. At the critical one, its derivatives are those of the critical one."""
    plus, minus, rate = parts(terms, a, log_n, g)
    # 2(p - m)/(p + m) stands in for log(p/m), as XLA vectorises exp but not log.
    return g + (plus - minus) * lax.stop_gradient(2 / ((plus + minus) * rate + _TINY))


def critical(terms: Terms, a: Array, log_n: Array, steps: int) -> Array:
    """The g at which J = 0, from where the largest terms of each sign balance."""
    log_a = safe_log(a)
    if terms.log_c is None:
        return jnp.where(a > 0, log_a - log_n, LOG_ZERO)
    balance = (terms.log_c - log_n) / (1 + terms.s)
    rising, falling = lax.max(balance, log_a - log_n), (terms.log_c - log_a) / terms.s
    g = jnp.where(a > 0, rising, jnp.minimum(balance, falling))
    return lax.fori_loop(0, steps, lambda _, g: newton_step(terms, a, log_n, g), g)


def worst_noise(terms: Terms, fine: bool, shift: Any) -> Array:
    """The position of the highest critical g on each side of each cusp, shaped (rows, 4).

    Dinkelbach's method finds it: maximise J at a fixed γ, move to the γ at which that point has
    J = 0, and repeat. It runs on a grid first, and then with Newton's method for the position.
    """
    t, cell, low, high, g = _on_grid(terms, shift)
    branch, _, direction = _kinds(SIDES, 2)
    near_is_w = (branch < 2) == (terms.e1 >= 0)
    r = terms.r

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, t, old, _ = carry
        noise = noise_at(terms.e1, t)
        powers, log_n = _powers(r, noise), 2 / r[0] * noise.log_nu
        a = _a(terms, powers)
        g = newton_step(terms, a, log_n, old)
        # How log |w| and log |ν| move with t. One of the two is t itself.
        gap = jnp.exp(jnp.where(near_is_w, 1, -1) * (noise.log_w - noise.log_nu))
        far = direction * jnp.where(near_is_w, noise.sign_nu, noise.sign_w) * gap
        moves = jnp.where(near_is_w, 1, far), jnp.where(near_is_w, far, 1)
        summands = [
            (-b * power, r[i + 1] / r[0] * moves[0], moves[0])
            for i, (b, power) in enumerate(zip(terms.coupling, powers, strict=True))
        ]
        summands.append((-jnp.exp(lax.min(log_n + g, 600.0)), 2 / r[0] * moves[1], moves[1]))
        # ∂J/∂t is a sum of powers, so log(positive part/negative part) is nearly linear.
        slopes = [(value * rate, rate + 1 - move) for value, rate, move in summands]
        up, down = (sum(lax.max(k * x, 0.0) for x, _ in slopes) + _TINY for k in (1, -1))
        bend = sum(-x * rate / jnp.where(x > 0, up, down) for x, rate in slopes)
        step = lax.clamp(-cell, jnp.log(up / down) / lax.max(bend, 0.05), cell)
        moved = lax.clamp(low, t + step, high)
        # What the step adds to g, or a bound on what the last change in g leaves to do.
        plus, minus, rate = parts(terms, a, log_n, g)
        added = jnp.abs((moved - t) * (up - down) / ((plus + minus) * rate))
        return count + 1, moved, g, lax.max(added, (g - old) ** 2)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < _MOST_STEPS) & (carry[3] > _SETTLED).any()

    start = jnp.asarray(0), t, g, jnp.ones_like(t)
    return (lax.while_loop(unfinished, improve, start) if fine else improve(start))[1]


def _on_grid(terms: Terms, shift: Any) -> tuple[Array, ...]:
    """The best position on the grid, its cell's width, the grid's ends, and its critical g.

    With w = c·e₁, every power is a power of e₁ times a power of c. All states share the latter,
    so the grid costs only products and sums.
    """
    r, (_, inner, _) = terms.r, _kinds(SIDES, 2)
    plain = np.array([_OUTER, _INNER, _INNER, _OUTER])
    grid = plain - shift * np.diff(plain, prepend=-44) * (plain != plain[:, -1:])
    # With r₁ < 1 the tail must be stretched to come as near to the cusp.
    grid = r[0] * grid + lax.min(grid + 4, 0.0) * lax.max(1 - r[0], 0.0) + inner.T * np.log(_REACH)
    shared = noise_at(1.0, grid[None])
    log_m = 2 / r[0] * shared.log_nu
    columns = [*_powers(r, shared), jnp.exp(lax.clamp(-300.0, log_m, 300.0)), log_m, grid[None]]
    # For e₁ < 0 the branches are the mirror images of those for e₁ > 0.
    table = jnp.stack(columns, axis=-1)[0]
    side = jnp.where(terms.e1 >= 0, np.arange(SIDES)[None], np.arange(SIDES)[None, ::-1])
    log_e1 = jnp.maximum(safe_log(terms.e1), np.where(inner, LOG_ZERO, _NEGLIGIBLE) * r[0])
    sign = jnp.where(terms.e1 >= 0, 1.0, -1.0)
    pulls = _powers(r, Noise(sign, log_e1, sign, log_e1))
    scaled = terms._replace(coupling=tuple(map(jnp.multiply, terms.coupling, pulls)))
    log_n = 2 / r[0] * log_e1

    *powers, m = (
        jnp.where(terms.e1[..., None] >= 0, x[..., 1:-1], x[:, ::-1, 1:-1]) for x in columns[:-2]
    )
    coupling = tuple(b[..., None] for b in scaled.coupling)
    a = _a(scaled._replace(a=terms.a[..., None], coupling=coupling), powers)

    def scan(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = jnp.exp(lax.clamp(-350.0, carry[1] + log_n, 350.0))
        best = (a - weight[..., None] * m).argmax(axis=-1) + 1
        *powers, _, log_m, _ = jnp.moveaxis(table[side, best], -1, 0)
        return best, critical(terms, _a(scaled, powers), log_n + log_m, 3)

    # Each input alone gives a g that is too low, and the higher one is a good start.
    g = jnp.log(lax.reduce(a * (1 / m), _TINY, lambda x, y: lax.select(x > y, x, y), (2,))) - log_n
    if terms.log_c is not None:
        silent = lax.min(scaled.a - sum(scaled.coupling), -_TINY)
        g = lax.max(g, (terms.log_c - jnp.log(-silent)) / terms.s)
    best, g = lax.fori_loop(0, 2, scan, (jnp.ones(g.shape, int), g))
    t, before = (grid[side, best - i] for i in (0, 1))
    origin = ~inner * log_e1
    return t + origin, t - before, grid[None, :, 0] + origin, grid[None, :, -1] + origin, g
