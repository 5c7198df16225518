"""Evidence that a system without input is not asymptotically stable.

An unstable system has no gain, and a search would only fail to find a storage function for it. So
it is refused first, with the reason. A linear differentiator has Routh's test, and one of order 2
is always stable. For all else, `free_orbit` follows a few orbits. That can show
instability, but never prove stability.

For a differentiator, L only rescales time and the states, so stability depends on d and α alone.
"""

import functools
import math

import numpy as np

from hdiff_jax._core.differentiator import Differentiator

from .free_orbit import NO_CHANGE, Field, log_growth

# A difference this small, relative to its terms, is the rounding of gains typed in decimals.
_ROUNDING = 1e-14
# A real part below this share of a pole's size is the root finder's error, and is shown as 0.
_ON_AXIS = 1e-12
# The least growth in a swing that counts, as a logarithm. It is well above the integration's error.
_LEAST_GROWTH = 1e-4
# The slowest rate of a user's system is not known. Its fastest is divided by this instead.
_RATE_SPREAD = 100
# Keeps the horizon defined for a system that does not move.
_TINY = 1e-300
# Verdicts that are remembered: tuning and sweeps ask about one d and α many times.
_REMEMBERED = 64


def instability(differentiator: Differentiator) -> str | None:
    """Why the unforced errors do not tend to zero, or None when nothing shows that.

    None is no proof of stability, except at order 2 and at d = 0.

    >>> instability(Differentiator(d=0, alpha=(1, 1, 5)))
    'its error dynamics have the poles 0.4406 ± 1.57j'
    """
    if differentiator.order == 2:
        return None
    if differentiator.d == 0:
        return _linear_instability(differentiator)
    return _orbit_instability(float(differentiator.d), tuple(differentiator.alpha))


def _linear_instability(differentiator: Differentiator) -> str | None:
    if is_hurwitz(differentiator.alpha):
        return None
    pole = max(np.roots(np.append(1.0, differentiator.gains)), key=lambda s: s.real)
    real = pole.real if pole.real > _ON_AXIS * abs(pole) else 0.0
    return f"its error dynamics have the poles {real:.4g} ± {abs(pole.imag):.4g}j"


@functools.lru_cache(_REMEMBERED)
def _orbit_instability(d: float, alpha: tuple[float, ...]) -> str | None:
    unscaled = Differentiator(d, alpha)
    powers = (unscaled.weights[1:] / unscaled.weights[0]).tolist()
    rates = (unscaled.gains / unscaled.scales).tolist()

    def field(z: list[float]) -> list[float]:
        """The error dynamics in z = e/scales: żᵢ = rateᵢ·(zᵢ₊₁ − ⌈z₁⌋^powerᵢ)."""
        return [
            rate * (following - math.copysign(abs(z[0]) ** power, z[0]))
            for rate, power, following in zip(rates, powers, [*z[1:], 0.0], strict=True)
        ]

    for start in np.eye(len(alpha))[1:]:
        # Positive gains admit no growth along a fixed direction, so an orbit that grows oscillates.
        growth = log_growth(field, unscaled.state_weights.tolist(), start, min(rates))
        if growth is not None and growth > _LEAST_GROWTH:
            return (
                "without noise or disturbance, its error oscillates and grows by a factor of "
                f"{math.exp(growth):.5g} with every swing"
            )
    return None


def growth_without_input(field: Field, weights: np.ndarray) -> str | None:
    """`instability` for any homogeneous ``field`` of scaled states with these weights (n,)."""
    n = len(weights)
    # Orthogonal starts, turned at random, as an axis may be invariant.
    starts, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))
    fastest = max(np.abs(field(start.tolist())).max() for start in starts) + _TINY
    for start in starts:
        growth = log_growth(field, weights.tolist(), start, fastest / _RATE_SPREAD)
        if growth is not None and growth > -NO_CHANGE:
            return f"without input, its state {'grows' if growth > NO_CHANGE else 'does not decay'}"
    return None


def is_hurwitz(gains: np.ndarray) -> bool:
    """Routh's test of sⁿ + k₁sⁿ⁻¹ + … + kₙ, for positive gains (n,). Imaginary roots fail it."""
    # Two rows of Routh's table, interleaved: each step gives a polynomial of one degree less, which
    # is stable only if the one before is.
    coefficients = np.append(1.0, gains)
    while len(coefficients) > 2:
        removed = np.zeros(len(coefficients) - 1)
        removed[1:-1:2] = coefficients[0] / coefficients[1] * coefficients[3::2]
        coefficients = coefficients[1:] - removed
        if (coefficients <= _ROUNDING * removed).any():
            return False
    return True
