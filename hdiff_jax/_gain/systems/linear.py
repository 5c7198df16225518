"""The exact gain of the linear differentiator (d = 0): its H∞ norm."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from hdiff_jax._core.arguments import one_of, output_index
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64

from .stability import is_hurwitz

_CHANNELS = {"both": (1, 1), "noise": (1, 0), "disturbance": (0, 1)}


class Sinusoid(NamedTuple):
    """The worst sinusoid: (ν, δ) = Re(direction·exp(j·frequency·t)), amplified by ``gain``."""

    gain: float
    frequency: float
    direction: np.ndarray


@in_float64
def hinf_norm(
    differentiator: Differentiator, *, output: int | None = None, inputs: str = "both"
) -> float:
    """The H∞ norm from (ν, δ) to one error of a differentiator with d = 0, of any order.

    With p(s) = sⁿ + k₁sⁿ⁻¹ + … + kₙ = h(s)·sⁿ⁻ᴵ + t(s) and t of degree below n − I, the error of
    the I-th derivative is (h·δ − sᴵ·t·ν)/p. Its squared magnitude is a rational function of ω²,
    so the peak is at ω = 0 or at a root of one polynomial. Unstable gains give infinity.

    Args:
        differentiator: a differentiator with d = 0.
        output: I. The default is the last derivative.
        inputs: "both", or "noise" or "disturbance" alone.

    >>> round(hinf_norm(Differentiator(d=0)), 6)
    1.207128
    """
    differentiator = differentiator_of(differentiator)
    if differentiator.d != 0:
        raise InputError(
            f"the H-infinity norm needs a linear differentiator, but d = {differentiator.d:g}; "
            "use d = 0, or bracket the homogeneous gain"
        )
    index, inputs = output_index(output, differentiator.order), one_of("inputs", inputs, _CHANNELS)
    if not is_hurwitz(differentiator.alpha):
        return math.inf
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return worst_sinusoid(np.asarray(differentiator.gains, float), index, inputs).gain
    except (FloatingPointError, np.linalg.LinAlgError):
        raise ConvergenceError(
            "the frequency response overflows for these gains; rescale time to bring them nearer 1"
        ) from None


def worst_sinusoid(gains: np.ndarray, output: int, inputs: str = "both") -> Sinusoid:
    """The peak of the frequency response of the linear differentiator with these gains."""
    n = len(gains)
    # Frequencies are in units of the poles' geometric mean, which balances the coefficients.
    unit = gains[-1] ** (1 / n)
    poles = Polynomial(np.append(1.0, gains / unit ** np.arange(1, n + 1))[::-1])
    with_noise, with_disturbance = _CHANNELS[inputs]
    tail, head = np.split(poles.coef, [n - output])
    noise = Polynomial(np.append(np.zeros(output), -tail)) * with_noise * unit**output
    disturbance = Polynomial(head) * with_disturbance * unit ** (output - n)

    def response(omega: Any) -> np.ndarray:
        return np.array([noise(1j * omega), disturbance(1j * omega)]) / poles(1j * omega)

    def gain(omega: float) -> float:
        return math.hypot(*np.abs(response(omega)))

    def polished(omega: float) -> float:
        # Squaring the polynomials costs their roots half of the digits at a sharp resonance.
        for width in 1e-4 * 0.125 ** np.arange(12):
            trials = omega * (1 + width * np.linspace(-1, 1, 17))
            omega = trials[np.hypot(*np.abs(response(trials))).argmax()]
        return omega

    top, bottom = _squared(noise) + _squared(disturbance), _squared(poles)
    stationary = (top.deriv() * bottom - top * bottom.deriv()).roots()
    candidates = [0.0, *np.sqrt(np.abs(stationary)), *np.abs(poles.roots())]
    best = max(candidates, key=gain)
    best = max(best, polished(best), key=gain)
    return Sinusoid(gain(best), float(best * unit), response(best).conj() / gain(best))


def _squared(p: Polynomial) -> Polynomial:
    """|p(jω)|² as a polynomial in ω²."""
    even = (p * p(Polynomial([0, -1]))).coef[::2]
    return Polynomial(even)(Polynomial([0, -1]))


def _matrices(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unit = np.eye(len(gains))
    return np.eye(len(gains), k=1) - np.outer(gains, unit[0]), np.column_stack([-gains, unit[-1]])


def sinusoid_rows(gains: np.ndarray, peak: Sinusoid) -> np.ndarray:
    """One period of it, as rows of (t, ν, δ, e₁ … eₙ) that interpolate to about 1e-6."""
    a, b = _matrices(gains)
    errors = np.linalg.solve(1j * peak.frequency * np.eye(len(a)) - a, b @ peak.direction)
    t = np.linspace(0, 2 * np.pi / (peak.frequency or gains[-1] ** (1 / len(a))), 2049)
    waves = np.outer(np.exp(1j * peak.frequency * t), np.append(peak.direction, errors))
    return np.column_stack([t, waves.real])


def riccati(gains: np.ndarray, output: int, gamma: float) -> np.ndarray:
    """P for the storage function eᵀPe, given a γ above the norm (the bounded real lemma)."""
    from scipy.linalg import matrix_balance, solve_continuous_are

    a, b = _matrices(gains)
    a, (scales, _) = matrix_balance(a, permute=False, separate=True)
    cost = np.diag(np.eye(len(a))[output] * scales**2)
    p = solve_continuous_are(a, b / scales[:, None] / gamma, cost, -np.eye(2))
    return p / np.outer(scales, scales)
