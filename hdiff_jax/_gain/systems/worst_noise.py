"""The noise under which a storage function V needs the largest γ, at given states.

V bounds a differentiator's gain by γ where J < 0. With the worst disturbance put in, the noise ν,
the innovation w = e₁ + ν, the homogeneity weights r, ⌈w⌋ᵖ = sign(w)·|w|ᵖ and g = log γ²,

    J = A + C·exp(−s·g) − N·exp(g),     A = a − Σ bᵢ·⌈w⌋^(rᵢ₊₁/r₁),     N = |ν|^(2/r₁).

Here a, the *couplings* bᵢ and C depend on the state alone, and s > 0 on the degree. J falls as g
grows, so each noise has a *critical* g at which J = 0. This module finds the highest one.

J has cusps at w = 0 and ν = 0, with narrow peaks beside them. So each side of each cusp is a
*branch* that is searched on its own. That makes four; the caller adds ν = 0 itself. A *position* t
on a branch is, up to a constant, the logarithm of the distance from the branch's own cusp.

The best point of a grid is the start, and Dinkelbach's method refines it off the grid. Each round
takes one Newton step for the critical g at the position t, and one for the t that maximises J at
that g.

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

# The rounds end when the latest has added less than this to every g. They converge quadratically,
# so the next would add about its square.
_SETTLED = 1e-7
# Or after this many, as where a position creeps along a flat tail.
_MOST_ROUNDS = 24
# Newton's step in t divides by the rate at which log(up/down) falls. That is taken to be at least
# this, so that every step goes uphill in J, even where J is not concave.
_LEAST_FALL = 0.05
# The logarithm of N·exp(g) is cut off here, so that a few factors more stay below e⁷⁰⁹, where
# float64 ends.
_LARGEST_LOG = 600.0


class _NoiseRounds(NamedTuple):
    """The state of the rounds. t, g and the change are shaped (states, 4): one for each branch."""

    rounds: Array  # how many have been run
    t: Array
    g: Array
    change: Array  # about what the latest round is worth in g


class _Slope(NamedTuple):
    """How one term of J varies with t. Both are shaped (states, 4)."""

    value: Array  # the term's derivative
    growth: Array  # the derivative of log |value|


def worst_noise(terms: StateTerms, fine: bool, shift: Real) -> Array:
    """The worst positions (states, 4): after one round, or once they have settled if ``fine``.

    Bounds need them ``fine``, and one round is enough for pictures.

    ``terms`` holds e₁, a, b, log C, r and s. The grid is moved by the share ``shift`` of its cells.
    """
    grid = best_on_grid(terms, shift)

    def improved(progress: _NoiseRounds) -> _NoiseRounds:
        return _round(terms, grid, progress)

    def unfinished(progress: _NoiseRounds) -> Array:
        return (progress.rounds < _MOST_ROUNDS) & (progress.change > _SETTLED).any()

    start = _NoiseRounds(jnp.asarray(0), grid.t, grid.g, jnp.ones_like(grid.t))
    end = lax.while_loop(unfinished, improved, start) if fine else improved(start)
    return end.t


def _round(terms: StateTerms, grid: OnGrid, before: _NoiseRounds) -> _NoiseRounds:
    """One step in g, and then one in t, which is at most a cell long and stays within the grid."""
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
    fall_in_t = sum(-value * growth / jnp.where(value > 0, up, down) for value, growth in slopes)
    step = jnp.log(up / down) / lax.max(fall_in_t, _LEAST_FALL)
    step = lax.clamp(-grid.cell, step, grid.cell)
    t = lax.clamp(grid.low, before.t + step, grid.high)

    # What the step in t adds to g is what it adds to J, over |∂J/∂g|. The former is half of
    # Δt·∂J/∂t, and the latter is half of (plus + minus)·fall: `parts` writes J as plus − minus, and
    # its fall is the rate at which log(plus/minus) falls with g. The halves cancel.
    at_g = parts(terms, A, log_n, g)
    added = jnp.abs((t - before.t) * (up - down) / ((at_g.plus + at_g.minus) * at_g.fall))
    # Newton's step for g leaves an error of about its own square.
    left_over = (g - before.g) ** 2
    return _NoiseRounds(before.rounds + 1, t, g, change=lax.max(added, left_over))


def _slopes(terms: StateTerms, noise: Noise, powers: list[Array], paid: Array) -> list[_Slope]:
    """The terms of ∂J/∂t: one for each of the ``powers`` of w, and one for ``paid`` = N·exp(g)."""
    r = terms.r
    w_pace, nu_pace = _paces(terms.e1, noise)
    slopes = [
        _slope_of_power(-b * power, r[i + 1] / r[0], w_pace)
        for i, (b, power) in enumerate(zip(terms.coupling, powers, strict=True))
    ]
    return [*slopes, _slope_of_power(-paid, 2 / r[0], nu_pace)]


def _paces(e1: Array, noise: Noise) -> tuple[Array, Array]:
    """The *paces* of w and ν: the derivatives in t of log |w| and of log |ν|, each (states, 4).

    The *near* one vanishes at the branch's own cusp. Its size is a multiple of exp(t), so its pace
    is 1. The *far* one differs from it by the constant e₁, so its pace is ±|near|/|far|.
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
    # The value is a multiple of term·pace, and the pace has the derivative pace·(1 − pace).
    return _Slope(value=term * rate, growth=rate + 1 - pace)
