"""The noise of the highest critical γ, on each side of each cusp. `noise` has the notation.

The best point of `noise_grid` is the start. Then Dinkelbach's method goes on without a grid: each
round takes one Newton step for the critical g at the position t, and one for the t that maximises
J at that g.

∂J/∂t is a sum of powers of w and ν, which may differ by many orders of magnitude. So the second
step seeks the zero of log(up/down), where *up* sums the positive terms and *down* the sizes of the
negative ones. That is nearly linear in t, which ∂J/∂t is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hdiff_jax._core.types import Real

from .noise import (
    SIDES,
    TINY,
    Noise,
    StateTerms,
    corrected,
    corrections,
    critical,
    layout,
    newton_step,
    noise_at,
    parts,
)
from .noise_grid import OnGrid, best_on_grid

# The rounds end when none promises to add more than this to g; the next would add its square.
_SETTLED = 1e-7
# Or after this many, as where a position creeps along a flat tail.
_MOST_ROUNDS = 24
# log(up/down) is taken to fall at least this fast, so that every step goes uphill in J.
_LEAST_FALL = 0.05
# The logarithm of N·γ² is cut off here, so that a few factors more stay below e⁷⁰⁹.
_LARGEST_LOG = 600.0


class _NoiseRounds(NamedTuple):
    """The state of the rounds. The arrays are shaped (rows, 4)."""

    rounds: Array
    t: Array
    g: Array
    promise: Array  # about what another round would add to g


class _Slope(NamedTuple):
    """The derivative in t of one term of J, and that of the logarithm of its size."""

    value: Array
    growth: Array


def worst_noise(terms: StateTerms, fine: bool, shift: Real) -> Array:
    """The positions (rows, 4) after one round, or once they have settled if ``fine``."""
    grid = best_on_grid(terms, shift)

    def improved(progress: _NoiseRounds) -> _NoiseRounds:
        return _round(terms, grid, progress)

    def unfinished(progress: _NoiseRounds) -> Array:
        return (progress.rounds < _MOST_ROUNDS) & (progress.promise > _SETTLED).any()

    start = _NoiseRounds(jnp.asarray(0), grid.t, grid.g, jnp.ones_like(grid.t))
    end = lax.while_loop(unfinished, improved, start) if fine else improved(start)
    return end.t


def _round(terms: StateTerms, grid: OnGrid, before: _NoiseRounds) -> _NoiseRounds:
    noise = noise_at(terms.e1, before.t)
    powers = corrections(terms.r, noise.sign_w, noise.log_w)
    log_n = 2 / terms.r[0] * noise.log_nu
    A = corrected(terms.a, terms.coupling, powers)
    if terms.log_c is None:
        # Without a disturbance g has a closed form. Newton's step would overflow where A turns
        # positive, as g then starts from log 0.
        g = critical(terms, A, log_n, steps=0)
    else:
        g = newton_step(terms, A, log_n, before.g)

    slopes = _slopes(terms, noise, powers, paid=jnp.exp(lax.min(log_n + g, _LARGEST_LOG)))
    up = sum(lax.max(slope.value, 0.0) for slope in slopes) + TINY
    down = sum(lax.max(-slope.value, 0.0) for slope in slopes) + TINY
    # The rate at which log(up/down) falls as t grows.
    fall = sum(-value * growth / jnp.where(value > 0, up, down) for value, growth in slopes)
    step = jnp.log(up / down) / lax.max(fall, _LEAST_FALL)
    step = lax.clamp(-grid.cell, step, grid.cell)
    t = lax.clamp(grid.low, before.t + step, grid.high)

    # The step adds half of Δt·∂J/∂t to J, and (plus + minus)·fall is twice |∂J/∂g|.
    at_g = parts(terms, A, log_n, g)
    added = jnp.abs((t - before.t) * (up - down) / ((at_g.plus + at_g.minus) * at_g.fall))
    # Newton's step for g leaves an error of about its own square.
    left_over = (g - before.g) ** 2
    return _NoiseRounds(before.rounds + 1, t, g, promise=lax.max(added, left_over))


def _slopes(terms: StateTerms, noise: Noise, powers: list[Array], paid: Array) -> list[_Slope]:
    """The terms of ∂J/∂t: one for each correction in ``powers``, and one for N·γ² = ``paid``."""
    r = terms.r
    w_pace, nu_pace = _paces(terms.e1, noise)
    slopes = [
        _slope_of_power(-b * power, r[i + 1] / r[0], w_pace)
        for i, (b, power) in enumerate(zip(terms.coupling, powers, strict=True))
    ]
    return [*slopes, _slope_of_power(-paid, 2 / r[0], nu_pace)]


def _paces(e1: Array, noise: Noise) -> tuple[Array, Array]:
    """The derivatives in t of log |w| and of log |ν|.

    The one that vanishes at the branch's own cusp has the pace 1. The other moves as far, so its
    pace is ± the first one's size over its own.
    """
    branches = layout(SIDES, 2)
    near_is_w = branches.starts_at_w(e1)
    near_over_far = jnp.exp(jnp.where(near_is_w, 1, -1) * (noise.log_w - noise.log_nu))
    sign_far = jnp.where(near_is_w, noise.sign_nu, noise.sign_w)
    far_pace = branches.direction * sign_far * near_over_far
    return jnp.where(near_is_w, 1, far_pace), jnp.where(near_is_w, far_pace, 1)


def _slope_of_power(term: Array, exponent: float, pace: Array) -> _Slope:
    """For a term that is a multiple of |x|^exponent, where log |x| has this ``pace``."""
    rate = exponent * pace
    # The pace itself has the derivative pace·(1 − pace).
    return _Slope(value=term * rate, growth=rate + 1 - pace)
