"""The simulation of Voß, Moreno and Reger: a noisy sine, Euler's method and truncated norms.

It shows why the gain is taken in homogeneous norms. When a run is dilated, the quotient of the
classical L2 norms of its error and its input changes, and that of the homogeneous norms does not.
Euler's method is the paper's, so its figures are reproduced. One run bounds nothing.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import finite, output_index, positive
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.homogeneous.signal_norms import homogeneous_lp_norm, lp_norm
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.systems.kinds import DifferentiatorLike
from hdiff_jax._gain.systems.stability import instability

# Every step is kept, and this many take about 1.5 GB at the peak.
MAX_STEPS = 10_000_000
# Checking stability and running take about 20 s at this order, and grow faster than its square.
MAX_ORDER = 40
# The paper starts from this value of the last scaled error, zₙ = eₙ/kₙ₋₁.
_START = 0.02
# The paper runs for this many periods of the signal.
_PERIODS = 10
# An error this many times the size of its causes has diverged: it is far more than any useful gain.
_DIVERGED = 1e6
# An error whose steps exceed this share of its size chatters. One that flips its sign has 2.
_CHATTER = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A run of the error dynamics, and the quotients of its norms over the whole run.

    Attributes:
        ratio_l2: ‖y‖/‖(ν, δ)‖ in the classical L2 norm, which changes under dilation.
        ratio_l2h: the same in the homogeneous L2 norm, which does not.
        rms_error: the root mean square of the output y.
        kappa: the dilation of this run.
        output: which derivative's error is y; also its column in ``errors``.
        t: the times.
        noise: ν at those times.
        disturbance: δ at those times.
        errors: e₁ … eₙ, one row for each time.
    """

    ratio_l2: float
    ratio_l2h: float
    rms_error: float
    kappa: float
    output: int
    t: np.ndarray = dataclasses.field(repr=False)
    noise: np.ndarray = dataclasses.field(repr=False)
    disturbance: np.ndarray = dataclasses.field(repr=False)
    errors: np.ndarray = dataclasses.field(repr=False)


class _Sine(NamedTuple):
    amplitude: float
    frequency: float


class _Norms(NamedTuple):
    output_l2: Array
    ratio_l2: Array
    ratio_l2h: Array


@in_float64
def simulate(
    differentiator: DifferentiatorLike,
    *,
    kappa: float = 1.0,
    output: int | None = None,
    amplitude: float = 0.5,
    frequency: float = 0.5,
    noise_amplitude: float = 0.002,
    noise_frequency: float = 1000.0,
    duration: float | None = None,
    step: float = 1e-4,
    initial_error: Sequence[float] | None = None,
) -> Simulation:
    """Differentiate f₀ = −a₀·sin(ω₀t) under the noise ν = aᵥ·sin(ωᵥt), by Euler's method.

    The defaults are the paper's example, and the sign of f₀ is the one that makes δ = −f₀⁽ⁿ⁾ the
    paper's −a₀ω₀²·sin(ω₀t). The dilation by κ multiplies ν by κ^r₁, δ by κ^rₙ₊₁, the initial eᵢ
    by κ^rᵢ, and every time by κ^(−d); the dilated run is then integrated in its own right.

    Args:
        differentiator: a differentiator of order 40 at most, with d > −1.
        kappa: κ. The other arguments describe the run before it is dilated.
        output: the derivative whose error is the output y. The default is the last.
        amplitude: a₀; 0 leaves the noise alone.
        frequency: ω₀, in radians per unit of time.
        noise_amplitude: aᵥ; 0 leaves the disturbance alone.
        noise_frequency: ωᵥ.
        duration: the default is ten periods of f₀. At most ten million steps are taken.
        step: Euler's step.
        initial_error: e(0). The default is zero but for eₙ = 0.02·kₙ₋₁.

    Raises:
        ConvergenceError: if the errors diverge, or the step is too long to follow them.

    >>> run = simulate(Differentiator(L=1.05), kappa=2)
    >>> round(run.ratio_l2, 4), round(run.ratio_l2h, 4)
    (0.2258, 0.9158)
    """
    differentiator = differentiator_of(differentiator)
    _check_supported(differentiator)
    r = np.asarray(differentiator.weights)
    index = output_index(output, differentiator.order)
    kappa = positive("kappa", kappa)
    step = positive("step", step)
    signal = _sine("", amplitude, frequency, step)
    noise = _sine("noise_", noise_amplitude, noise_frequency, step)
    if signal.amplitude == noise.amplitude == 0:
        raise InputError("amplitude and noise_amplitude are both 0, so there is no input")
    if duration is None:
        t = _times(_PERIODS * 2 * math.pi / signal.frequency, step)
    else:
        t = _times(positive("duration", duration), step)
    start = _initial_error(differentiator, initial_error)
    if reason := instability(differentiator):
        raise ConvergenceError(f"the differentiator is unstable, so the run diverges: {reason}")

    with np.errstate(all="ignore"):
        dilation = kappa**r
        inputs = _inputs(signal, noise, t, dilation)
        stretch = np.float64(kappa) ** -differentiator.d
        t = stretch * t
        step = stretch * step
        if not 0 < np.square(inputs).sum() * t[-1] < np.inf:
            raise InputError("the input overflows or vanishes; bring kappa and its size nearer 1")
        errors = np.asarray(_euler(differentiator, dilation[:-1] * start, inputs, step))
        _check_run(r, t, errors, inputs)
    norms = _norms(errors[:, index], inputs, step, r[index], r[[0, -1]])
    output_l2, ratio_l2, ratio_l2h = map(float, norms)
    if not math.isfinite(ratio_l2 + ratio_l2h):
        raise ConvergenceError("the norms overflow; bring kappa and the amplitudes nearer to 1")
    t.flags.writeable = inputs.flags.writeable = False
    return Simulation(
        ratio_l2=ratio_l2,
        ratio_l2h=ratio_l2h,
        rms_error=output_l2 / math.sqrt(t[-1]),
        kappa=kappa,
        output=index,
        t=t,
        noise=inputs[:, 0],
        disturbance=inputs[:, 1],
        errors=errors,
    )


def _check_supported(differentiator: Differentiator) -> None:
    if differentiator.d == -1:
        raise InputError(
            "at d = -1 the disturbance has weight 0 and no homogeneous norm; use d > -1"
        )
    if differentiator.order > MAX_ORDER:
        raise InputError(
            f"a simulation takes at most {MAX_ORDER} gains, got {differentiator.order}; give fewer"
        )


def _inputs(signal: _Sine, noise: _Sine, t: np.ndarray, dilation: np.ndarray) -> np.ndarray:
    """(ν, δ) in rows, at the undilated times t. ``dilation`` holds κ^r₁ … κ^rₙ₊₁."""
    n = len(dilation) - 1
    nu = dilation[0] * noise.amplitude * np.sin(noise.frequency * t)
    # δ = −f₀⁽ⁿ⁾. Each derivative brings a factor ω₀ and a quarter of a period.
    size = dilation[-1] * signal.amplitude * np.float64(signal.frequency) ** n
    delta = size * np.sin(signal.frequency * t + n * np.pi / 2)
    return np.column_stack([nu, delta])


@jax.jit
def _euler(differentiator: Differentiator, start: Array, inputs: Array, step: Array) -> Array:
    """The errors (rows, n) from ``start`` (n,), under the ``inputs`` (rows, 2)."""

    def advance(e: Array, u: Array) -> tuple[Array, Array]:
        return e + step * differentiator.error_dynamics(e, u[0], u[1]), e

    return jax.lax.scan(advance, start, inputs)[1]


@jax.jit
def _norms(y: Array, u: Array, step: Array, r_y: Array, r_u: Array) -> _Norms:
    """For the output y (rows,) of weight r_y, and the inputs u (rows, 2) of weights r_u (2,)."""
    output_l2 = lp_norm(y, step)
    ratio_l2h = homogeneous_lp_norm(y, step, r_y) / homogeneous_lp_norm(u, step, r_u)
    return _Norms(output_l2, output_l2 / lp_norm(u, step), ratio_l2h)


def _check_run(r: np.ndarray, t: np.ndarray, errors: np.ndarray, inputs: np.ndarray) -> None:
    """Refuse a run that shows Euler's method rather than the differentiator.

    Growth need not overflow. So the last error, whose weight is 1, is compared with the largest
    homogeneous size among its causes: the start and the inputs. And for d < 0, too long a step ends
    in bounded chatter, which moves the error by about its own size in every step.
    """
    causes = np.append(errors[0], np.abs(inputs).max(axis=0))
    weights = np.append(r[:-1], r[[0, -1]])
    cause = (np.abs(causes) ** (1 / weights)).max()
    bounded = (np.abs(errors[:, -1]) <= _DIVERGED * cause) & np.isfinite(errors).all(axis=1)
    if not bounded.all():
        raise ConvergenceError(
            f"the errors diverge at t = {t[np.argmin(bounded)]:.4g}: the step is too long for "
            "these gains, or the differentiator is unstable. Shorten the step or change the gains"
        )
    if np.linalg.norm(np.diff(errors[:, -1])) > _CHATTER * np.linalg.norm(errors[:, -1]):
        raise ConvergenceError(
            "the error jumps by about its own size in every step, so it shows Euler's method and "
            "not the differentiator. Shorten the step or lower the gains"
        )


def _sine(prefix: str, amplitude: float, frequency: float, step: float) -> _Sine:
    """The checked arguments whose names begin with ``prefix``. The step must resolve the sine."""
    amplitude = finite(f"{prefix}amplitude", amplitude)
    frequency = positive(f"{prefix}frequency", frequency)
    if amplitude and frequency * step >= math.pi:
        raise InputError(
            f"a step of {step:g} cannot sample {prefix}frequency = {frequency:g}; "
            f"use a step well below {math.pi / frequency:.3g}"
        )
    return _Sine(amplitude, frequency)


def _times(duration: float, step: float) -> np.ndarray:
    if not 1 <= duration / step <= MAX_STEPS:
        raise InputError(
            f"duration/step must be from 1 to {MAX_STEPS:,} steps, got {duration / step:.3g}; "
            "change the duration or the step"
        )
    return step * np.arange(round(duration / step) + 1)


def _initial_error(differentiator: Differentiator, given: Sequence[float] | None) -> np.ndarray:
    if given is None:
        return _START * np.asarray(differentiator.scales) * np.eye(differentiator.order)[-1]
    if np.asarray(given, dtype=object).shape != (differentiator.order,):
        raise InputError(f"initial_error must hold {differentiator.order} numbers, got {given!r}")
    return np.array([finite("initial_error", value) for value in given])
