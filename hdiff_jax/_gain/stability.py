"""Evidence that the error dynamics without input are not asymptotically stable.

L only rescales time and the states, so stability depends on d and α alone.
"""

import math

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import brentq

from .._differentiator import Differentiator, state_scales

# A difference this small, relative to its terms, is the rounding of gains typed in decimals.
_ROUNDING = 1e-14
# Integration tolerance; a return to the same direction and a growth must stand well clear of it.
_TOLERANCE, _SAME_DIRECTION, _LEAST_GROWTH = 1e-8, 1e-5, 1e-4
# Logarithms of the norm: a growth that no transient explains, and a decay that ends an orbit.
_ESCAPED, _DECAYED = 40.0, -12.0
# Steps for one orbit: some tens of oscillations, in a tenth of a second or two.
_STEPS = 4000


def instability(diff: Differentiator) -> str | None:
    """Why the unforced errors do not tend to zero, or None when nothing shows that.

    None is no proof of stability, except at order 2 and at d = 0.

    >>> instability(Differentiator(d=0, alpha=(1, 1, 5)))
    'its error dynamics have the poles 0.4406 ± 1.57j'
    """
    if diff.order == 2:
        return None
    if diff.d == 0:
        if is_hurwitz(diff.alpha):
            return None
        pole = max(np.roots(np.append(1.0, diff.gains)), key=lambda s: s.real)
        real = pole.real if pole.real > 1e-12 * abs(pole) else 0.0
        return f"its error dynamics have the poles {real:.4g} ± {abs(pole.imag):.4g}j"
    unscaled = Differentiator(float(diff.d), np.asarray(diff.alpha))
    for start in np.eye(diff.order)[1:]:
        growth = _growth(unscaled, start)
        if growth is not None:
            return (
                "without noise or disturbance, its error oscillates and grows by a factor of "
                f"{math.exp(growth):.5g} with every swing"
            )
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


def _growth(diff: Differentiator, start: np.ndarray) -> float | None:
    """The logarithm of one orbit's growth from one zero of e₁ to the next, if it keeps growing.

    The scaled error is the dilation by ρ of a unit vector u, and (u, log ρ) is integrated in a
    time that runs with ρ. Positive gains admit no growth along a fixed u, so an orbit that grows
    oscillates. If it returns to ±u with a larger ρ, homogeneity repeats that for ever.
    """
    r = diff.weights[:-1].tolist()
    powers = (diff.weights[1:] / r[0]).tolist()
    rates = (diff.gains / state_scales(diff)).tolist()

    def flow(_: float, state: np.ndarray) -> list[float]:
        # Plain floats: NumPy's overhead on so short a vector would triple the time.
        *u, _ = state.tolist()
        field = [
            rate * (following - math.copysign(abs(u[0]) ** power, u[0]))
            for rate, power, following in zip(rates, powers, [*u[1:], 0.0], strict=True)
        ]
        radial = [weight * x for weight, x in zip(r, u, strict=True)]
        rate = sum(map(float.__mul__, u, field)) / sum(map(float.__mul__, u, radial))
        return [f - rate * x for f, x in zip(field, radial, strict=True)] + [rate]

    # The horizon is long enough for the slowest state to settle many times over.
    horizon = 1e4 / min(rates)
    solver = LSODA(flow, 0.0, np.append(start, 0.0), horizon, rtol=_TOLERANCE, atol=_TOLERANCE)
    zeros: list[np.ndarray] = []
    for _ in range(_STEPS):
        before = solver.y[0]
        solver.step()
        if solver.status != "running" or not solver.y[-1] > _DECAYED:
            return None
        if before * solver.y[0] >= 0:
            continue
        zeros.append(_at_zero(solver))
        if len(zeros) < 2:
            continue
        growth = zeros[-1][-1] - zeros[-2][-1]
        turn = np.abs(zeros[-1][:-1] + zeros[-2][:-1]).max()
        if turn < _SAME_DIRECTION:
            return float(growth) if growth > _LEAST_GROWTH else None
        if zeros[-1][-1] - zeros[0][-1] > _ESCAPED:
            return float(zeros[-1][-1] - zeros[0][-1]) / (len(zeros) - 1)
    return None


def _at_zero(solver: LSODA) -> np.ndarray:
    """The state at which the first component changed sign during the last step."""
    path = solver.dense_output()
    if path(solver.t_old)[0] * path(solver.t)[0] >= 0:
        return path(solver.t_old)
    return path(brentq(lambda t: path(t)[0], solver.t_old, solver.t))
