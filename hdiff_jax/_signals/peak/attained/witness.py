"""From inputs to a witness: a signal, its samples, and the errors that they cause.

The signal's n-th derivative is −δ, and a sample is the signal less ν (see `unit_dynamics`). With
sampling, the errors are those of the real step on these samples, so a lower bound owes nothing to
the search that found it. In continuous time they are the search's own, whose steps with a held
innovation are exact.
"""

import math

import numpy as np

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.result import PeakWitness
from hdiff_jax._signals.peak.unit_dynamics import Inputs, UnitDynamics, coasting
from hdiff_jax._signals.running.stream import Stream

# No search or rest takes more steps. A witness of that length has about 100 MB.
MAX_STEPS = 2_000_000

# With a moving start, a signal first rests for so many spans. The reset then changes nothing.
_RESTING_SPANS = 2
# A least-squares start-up is waited out for the tracking logic's memory, a sample for each state,
# and so many more.
_SPARE_SAMPLES = 16


def witness_from_rest(problem: PeakProblem, inputs: Inputs) -> PeakWitness:
    """The signal that these inputs from rest stand for, up to its largest error."""
    design = problem.design
    dynamics = problem.dynamics
    resting_time = _RESTING_SPANS * (problem.span or 0) / problem.time_scale
    rest = 1 + math.ceil(resting_time / inputs.h)
    truth = _integrated(_after_zeros(inputs.pushes, rest), inputs.h)
    noise = _after_zeros(inputs.noise, rest)

    dilation = admissible_dilation(dynamics, noise)
    units = problem.units * dilation ** dynamics.weights[:-1]
    measured = (truth[:, 0] - noise) * units[0]
    truth = truth * units
    if dynamics.h:
        plain = Design(design.differentiator, dt=design.dt)
        errors = Stream(plain).process(measured) - truth
    else:
        errors = _after_zeros(inputs.errors, rest) * units
    dt = design.dt or inputs.h * problem.time_scale * dilation**-dynamics.d
    t = dt * np.arange(len(truth))
    whole = PeakWitness(t, truth[:, 0], truth[:, problem.output], measured, errors)
    return up_to_largest_error(whole, problem.output)


def admissible_dilation(dynamics: UnitDynamics, noise: np.ndarray) -> float:
    """The dilation λ ≤ 1 that brings the noise (m,) of held innovations within ±1.

    It keeps δ admissible too. A sampled run needs none, and could not be dilated.
    """
    if dynamics.h:
        return 1
    return max(abs(noise).max(), 1) ** (-1 / dynamics.weights[0])


def up_to_largest_error(witness: PeakWitness, output: int, first: int = 0) -> PeakWitness:
    """The witness, cut off at the largest error that it has from the sample ``first`` on."""
    last = first + abs(witness.errors[first:, output]).argmax()
    return PeakWitness(*(column[: last + 1] for column in witness))


def after_start_up(witness: PeakWitness, design: Design) -> PeakWitness:
    """The witness after a rest that outlasts the design's start-up, and its raised gate."""
    assert design.tracking is not None and design.dt is not None
    rest = math.ceil(design.tracking.memory / design.dt) + design.order + _SPARE_SAMPLES
    if rest > MAX_STEPS:
        raise InputError("this design's start-up never ends, so it has no peak bound")
    longer = PeakWitness(*(_after_zeros(column, rest) for column in witness))
    return longer._replace(t=design.dt * np.arange(len(longer.t)))


def _after_zeros(rows: np.ndarray, count: int) -> np.ndarray:
    return np.insert(rows, [0] * count, 0, axis=0)


def _integrated(pushes: np.ndarray, h: float) -> np.ndarray:
    """(m, n): the signal and its derivatives, from rest, for the pushes (m, n) of steps of h."""
    n = pushes.shape[1]
    coast = coasting(n, h)
    truth = np.zeros_like(pushes)
    # Column i is still zero when its turn comes, so the product is what the later ones add to it.
    for i in reversed(range(n)):
        truth[1:, i] = np.cumsum(truth[:-1] @ coast[i] - pushes[1:, i])
    return truth
