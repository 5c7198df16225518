"""Evidence that a system without input is not asymptotically stable.

For a differentiator, L only rescales time and the states, so stability depends on d and α alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdiff_jax._core.differentiator import Differentiator

# A difference this small, relative to its terms, is the rounding of gains typed in decimals.
_ROUNDING = 1e-14
# Integration tolerance; a return to the same direction and a growth must stand well clear of it.
_TOLERANCE, _SAME_DIRECTION, _LEAST_GROWTH = 1e-8, 1e-5, 1e-4
# Logarithms of the norm: a growth that no transient explains, and a decay that ends an orbit.
_ESCAPED, _DECAYED = 40.0, -12.0
# Steps for one orbit: some tens of oscillations, in a tenth of a second or two.
_STEPS = 4000
# A change in the logarithm of the norm that the integration cannot tell from none.
_NO_DECAY = 1e-6

Field = Callable[[list[float]], list[float]]


def instability(differentiator: Differentiator) -> str | None:
    """Why the unforced errors do not tend to zero, or None when nothing shows that.

    None is no proof of stability, except at order 2 and at d = 0.

    >>> instability(Differentiator(d=0, alpha=(1, 1, 5)))
    'its error dynamics have the poles 0.4406 ± 1.57j'
    """
    if differentiator.order == 2:
        return None
    if differentiator.d == 0:
        if is_hurwitz(differentiator.alpha):
            return None
        pole = max(np.roots(np.append(1.0, differentiator.gains)), key=lambda s: s.real)
        real = pole.real if pole.real > 1e-12 * abs(pole) else 0.0
        return f"its error dynamics have the poles {real:.4g} ± {abs(pole.imag):.4g}j"
    return _orbit_instability(float(differentiator.d), tuple(differentiator.alpha))


@functools.lru_cache(64)
def _orbit_instability(d: float, alpha: tuple[float, ...]) -> str | None:
    unscaled = Differentiator(d, alpha)
    powers = (unscaled.weights[1:] / unscaled.weights[0]).tolist()
    rates = (unscaled.gains / unscaled.scales).tolist()

    def field(z: list[float]) -> list[float]:
        # Plain floats: NumPy's overhead on so short a vector would triple the time.
        return [
            rate * (following - math.copysign(abs(z[0]) ** power, z[0]))
            for rate, power, following in zip(rates, powers, [*z[1:], 0.0], strict=True)
        ]

    for start in np.eye(len(alpha))[1:]:
        # Positive gains admit no growth along a fixed direction, so an orbit that grows oscillates.
        growth = _growth(field, unscaled.state_weights.tolist(), start, min(rates))
        if growth is not None and growth > _LEAST_GROWTH:
            return (
                "without noise or disturbance, its error oscillates and grows by a factor of "
                f"{math.exp(growth):.5g} with every swing"
            )
    return None


def growth_without_input(field: Field, weights: np.ndarray) -> str | None:
    """`instability` for any homogeneous ``field`` of scaled states."""
    starts = np.linalg.qr(np.random.default_rng(0).normal(size=(len(weights),) * 2))[0]
    rate = max(np.abs(field(start.tolist())).max() for start in starts) + 1e-300
    for start in starts:
        growth = _growth(field, weights.tolist(), start, rate / 100)
        if growth is not None and growth > -_NO_DECAY:
            return f"without input, its state {'grows' if growth > _NO_DECAY else 'does not decay'}"
    return None


def is_hurwitz(gains: np.ndarray) -> bool:
    """Routh's test of sⁿ + k₁sⁿ⁻¹ + … + kₙ. Roots on the imaginary axis fail it."""
    row = np.append(1.0, gains)
    while len(row) > 2:
        removed = np.zeros(len(row) - 1)
        removed[1:-1:2] = row[0] / row[1] * row[3::2]
        row = row[1:] - removed
        if (row <= _ROUNDING * removed).any():
            return False
    return True


def _growth(field: Field, r: list[float], start: np.ndarray, slowest: float) -> float | None:
    """The logarithm of one orbit's growth from one zero of x₁ to the next, or in the end.

    The scaled state is the dilation by ρ of a unit vector u, and (u, log ρ) is integrated in a
    time that runs with ρ. If an orbit returns to ±u with a larger ρ, homogeneity repeats that for
    ever. None means that it decayed, or that nothing could be told.
    """
    from scipy.integrate import LSODA

    def flow(_: float, state: np.ndarray) -> list[float]:
        *u, _ = state.tolist()
        velocity = field(u)
        radial = [weight * x for weight, x in zip(r, u, strict=True)]
        rate = sum(map(float.__mul__, u, velocity)) / sum(map(float.__mul__, u, radial))
        return [f - rate * x for f, x in zip(velocity, radial, strict=True)] + [rate]

    # The horizon is long enough for the slowest state to settle many times over.
    horizon = 1e4 / slowest
    solver = LSODA(flow, 0.0, np.append(start, 0.0), horizon, rtol=_TOLERANCE, atol=_TOLERANCE)
    zeros: list[np.ndarray] = []
    log_size = 0.0
    for _ in range(_STEPS):
        before = solver.y[0]
        solver.step()
        if solver.status == "failed" or not solver.y[-1] > _DECAYED:
            return None
        if len(zeros) < 2 and solver.y[-1] > _ESCAPED:
            return _ESCAPED
        if solver.status == "finished":
            return 0.0 if solver.y[-1] > log_size - _NO_DECAY and len(zeros) < 2 else None
        if solver.t < horizon / 2:
            log_size = solver.y[-1]
        if before * solver.y[0] >= 0:
            continue
        zeros.append(_at_zero(solver))
        if len(zeros) < 2:
            continue
        growth = zeros[-1][-1] - zeros[-2][-1]
        turn = np.abs(zeros[-1][:-1] + zeros[-2][:-1]).max()
        if turn < _SAME_DIRECTION:
            return float(growth)
        if zeros[-1][-1] - zeros[0][-1] > _ESCAPED:
            return float(zeros[-1][-1] - zeros[0][-1]) / (len(zeros) - 1)
    return None


def _at_zero(solver: Any) -> np.ndarray:
    """The state at which the first component changed sign during the last step."""
    from scipy.optimize import brentq

    path = solver.dense_output()
    if path(solver.t_old)[0] * path(solver.t)[0] >= 0:
        return path(solver.t_old)
    return path(brentq(lambda t: path(t)[0], solver.t_old, solver.t))
