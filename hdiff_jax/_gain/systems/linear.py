"""The exact gain of the linear differentiator (d = 0): its H∞ norm.

At d = 0 the errors obey ė = A·e + B·(ν, δ), and the gain is the peak of the frequency response.
A sweep over frequencies could miss a sharp resonance, so the peak is taken from the roots of the
response's derivative. The sinusoid at that frequency attains the gain, and a Riccati equation gives
a storage function for any γ above it.
"""

import math
from typing import NamedTuple, get_args

import numpy as np
from numpy.polynomial import Polynomial

from hdiff_jax._core.arguments import one_of, output_index
from hdiff_jax._core.differentiator import differentiator_of
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64

from .kinds import DifferentiatorLike
from .problem import Inputs
from .stability import is_hurwitz

# Squaring the polynomials costs their roots half of the digits at a sharp resonance. So the best
# root is polished on grids of these relative half-widths, down to the rounding error.
_POLISH_WIDTHS = 1e-4 * 0.125 ** np.arange(12)
# Each grid has 16 cells, so the next one spans a cell on each side of the best point.
_POLISH_GRID = np.linspace(-1, 1, 17)
# Between this many rows of a period, straight lines miss a sinusoid by about 1e-6.
_SINUSOID_ROWS = 2049


class Sinusoid(NamedTuple):
    """The worst sinusoid: (ν, δ) = Re(direction·exp(j·frequency·t)), amplified by ``gain``."""

    gain: float
    frequency: float
    direction: np.ndarray  # (2,), complex and of length 1


@in_float64
def hinf_norm(
    differentiator: DifferentiatorLike, *, output: int | None = None, inputs: str = "both"
) -> float:
    """The H∞ norm from (ν, δ) to one error of a differentiator with d = 0, of any order.

    With p(s) = sⁿ + k₁sⁿ⁻¹ + … + kₙ = h(s)·sⁿ⁻ᴵ + t(s) and t of degree below n − I, the error of
    the I-th derivative is (h·δ − sᴵ·t·ν)/p. Its squared magnitude is a rational function of ω²,
    so the peak is at ω = 0 or at a root of one polynomial. Unstable gains give infinity.

    Args:
        differentiator: a differentiator with d = 0.
        output: I. The default is the last derivative.
        inputs: "both", or "noise" or "disturbance" alone.

    >>> from hdiff_jax import Differentiator
    >>> round(hinf_norm(Differentiator(d=0)), 6)
    1.207128
    """
    differentiator = differentiator_of(differentiator)
    if differentiator.d != 0:
        raise InputError(
            f"the H-infinity norm needs a linear differentiator, but d = {differentiator.d:g}; "
            "use d = 0, or bracket the homogeneous gain"
        )
    index = output_index(output, differentiator.order)
    acting = one_of("inputs", inputs, get_args(Inputs))
    if not is_hurwitz(differentiator.alpha):
        return math.inf
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        return worst_sinusoid(np.asarray(differentiator.gains, float), index, acting).gain


def worst_sinusoid(gains: np.ndarray, output: int, inputs: Inputs = "both") -> Sinusoid:
    """The peak of the frequency response of the linear differentiator with these gains (n,)."""
    try:
        return _peak(gains, output, inputs)
    # NumPy's polynomials turn any error in their arithmetic, an overflow too, into a TypeError.
    except (FloatingPointError, TypeError, np.linalg.LinAlgError):
        raise ConvergenceError(
            "the frequency response overflows for these gains; rescale time to bring them nearer 1"
        ) from None


def _peak(gains: np.ndarray, output: int, inputs: Inputs) -> Sinusoid:
    # Frequencies are in units of the poles' geometric mean, which balances the coefficients.
    unit = gains[-1] ** (1 / len(gains))
    transfer = _transfer(gains, unit, output, inputs)
    best = max(transfer.candidates(), key=transfer.gain)
    best = max(best, transfer.polished(best), key=transfer.gain)
    gain = transfer.gain(best)
    return Sinusoid(gain, float(best * unit), direction=transfer.response(best).conj() / gain)


class _Transfer(NamedTuple):
    """The output is (noise·ν + disturbance·δ)/poles, with polynomials in s."""

    noise: Polynomial
    disturbance: Polynomial
    poles: Polynomial

    def response(self, omega: float | np.ndarray) -> np.ndarray:
        """The responses (2, …) to ν and to δ at these frequencies."""
        s = 1j * omega
        return np.array([self.noise(s), self.disturbance(s)]) / self.poles(s)

    def gain(self, omega: float) -> float:
        return math.hypot(*np.abs(self.response(omega)))

    def candidates(self) -> list[float]:
        """Frequencies among which the peak is: 0, the stationary points, and those of the poles."""
        top = _squared(self.noise) + _squared(self.disturbance)
        bottom = _squared(self.poles)
        stationary = (top.deriv() * bottom - top * bottom.deriv()).roots()
        return [0.0, *np.sqrt(np.abs(stationary)), *np.abs(self.poles.roots())]

    def polished(self, omega: float) -> float:
        """The frequency of the highest gain very near to ``omega``."""
        for width in _POLISH_WIDTHS:
            trials = omega * (1 + width * _POLISH_GRID)
            omega = trials[np.hypot(*np.abs(self.response(trials))).argmax()]
        return omega


def _transfer(gains: np.ndarray, unit: float, output: int, inputs: Inputs) -> _Transfer:
    """The polynomials that `hinf_norm` describes, in s/unit."""
    n = len(gains)
    # NumPy's polynomials have their constant term first.
    poles = Polynomial(np.append(1.0, gains / unit ** np.arange(1, n + 1))[::-1])
    tail, head = np.split(poles.coef, [n - output])
    with_noise = int(inputs != "disturbance")
    with_disturbance = int(inputs != "noise")
    noise = Polynomial(np.append(np.zeros(output), -tail)) * with_noise * unit**output
    disturbance = Polynomial(head) * with_disturbance * unit ** (output - n)
    return _Transfer(noise, disturbance, poles)


def _squared(p: Polynomial) -> Polynomial:
    """|p(jω)|² as a polynomial in ω². It is p(s)·p(−s), which is even, at s² = −ω²."""
    negative = Polynomial([0, -1])
    in_s_squared = Polynomial((p * p(negative)).coef[::2])
    return in_s_squared(negative)


def _matrices(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A (n, n) and B (n, 2)."""
    axes = np.eye(len(gains))
    a = np.eye(len(gains), k=1) - np.outer(gains, axes[0])
    b = np.column_stack([-gains, axes[-1]])
    return a, b


def sinusoid_rows(gains: np.ndarray, peak: Sinusoid) -> np.ndarray:
    """One period of the sinusoid and of its response, as rows of (t, ν, δ, e₁ … eₙ)."""
    n = len(gains)
    a, b = _matrices(gains)
    errors = np.linalg.solve(1j * peak.frequency * np.eye(n) - a, b @ peak.direction)
    # A constant has any period, and gets that of the poles' geometric mean.
    period = 2 * np.pi / (peak.frequency or gains[-1] ** (1 / n))
    t = np.linspace(0, period, _SINUSOID_ROWS)
    waves = np.outer(np.exp(1j * peak.frequency * t), np.append(peak.direction, errors))
    return np.column_stack([t, waves.real])


def riccati(gains: np.ndarray, output: int, gamma: float) -> np.ndarray:
    """P (n, n) for the storage function eᵀPe, given a γ above the norm (the bounded real lemma).

    It solves AᵀP + PA + PBBᵀP/γ² + CᵀC = 0, where C picks the output. The states are balanced for
    that, as the gains may span many orders of magnitude.
    """
    from scipy.linalg import matrix_balance, solve_continuous_are

    a, b = _matrices(gains)
    a, (scales, _) = matrix_balance(a, permute=False, separate=True)
    cost = np.diag(np.eye(len(a))[output] * scales**2)
    p = solve_continuous_are(a, b / scales[:, None] / gamma, cost, -np.eye(2))
    return p / np.outer(scales, scales)
