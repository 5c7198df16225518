"""The orbit without noise that a storage function's worst disturbance sustains.

With weak, lightly damped gains the worst input is a resonant disturbance and almost no noise.
Orbits on cells find it badly: their ν = w − e₁ must then cancel to a millionth. Here ν = 0 exactly,
and δ = c·δ*(e) is a feedback of the errors, where δ* is the disturbance that is worst for the
storage function. Shooting finds the *strength* c at which the motion is periodic. The steps adapt,
as fixed ones would lose more energy at the cusp than such damping takes.

A *half-turn* leads from one zero of e₁ to the next, and the orbit is closed if it ends at the
negative of its start. In z = e/scales, a dilation puts that start at (0, 1, z₃ … zₙ). So the
unknowns are c and the *direction* (z₃ … zₙ), which is empty at order 2.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .attained import AttainedGain, integration_error, whole_period

# δ* at the errors e (n,).
Feedback = Callable[[np.ndarray], float]

# The integrator's relative tolerance while the unknowns are still far off,
_COARSE = 1e-8
# and for the result. The difference between the two estimates the error.
_FINE = 1e-10
# Its absolute tolerance, over the relative one, in units of each state's typical size. It is small,
# as e₁ passes through its cusp at 0.
_ABSOLUTE_SHARE = 1e-3
# A half-turn is closed if no entry of z misses the negative of its start by more than this.
_CLOSED = 1e-6
# The share of the gain that is given up for that miss, with a wide allowance.
_CLOSING_MARGIN = 100 * _CLOSED
# A half-turn that outlasts this many of the system's own time units has come to rest on a ray.
_PATIENCE = 300.0
# Evaluations of the field for one half-turn; a motion that needs more is sliding, not swinging.
_MOST_EVALUATIONS = 50_000
# Plain half-turns that bring the direction near the periodic one, before shooting.
_SETTLING_TURNS = 3
# For SciPy's hybrid root finder: the most half-turns, the relative error that it assumes in them
# for its differences, and a short first step, since a strength far from 1 may not swing at all.
_ROOT_OPTIONS = {"maxfev": 30, "eps": _COARSE, "factor": 0.1}
# The unknowns are found to this many times the integrator's tolerance; more digits would be noise.
_ROOT_TOLERANCE_FACTOR = 10
# Rows for each step of the integrator. Its steps crowd at the cusps, and so these do.
_ROWS_A_STEP = 8


class _NoSwingError(Exception):
    """The errors do not come back to e₁ = 0."""


class _HalfTurn(NamedTuple):
    t: np.ndarray  # the integrator's steps
    errors_at: Callable[[np.ndarray], np.ndarray]  # times (rows,) to errors (rows, n)
    end: np.ndarray  # the errors (n,)
    gain: float


@np.errstate(all="ignore")
def resonant_orbit(
    problem: DifferentiatorProblem, storage: Storage, gamma: float
) -> AttainedGain | None:
    """The periodic orbit for a strength near 1, if any. ``storage`` gives the bound ``gamma``."""
    feedback = _feedback(problem, storage, gamma)
    try:
        unknowns = _shoot(problem, feedback)
        coarse = _half_turn(problem, feedback, unknowns, _COARSE)
        fine = _half_turn(problem, feedback, unknowns, _FINE)
    except _NoSwingError:
        return None
    miss = (fine.end + _start(problem, unknowns)) / problem.system.scales
    if not np.abs(miss[1:]).max() < _CLOSED:
        return None
    error = integration_error(np.array([coarse.gain, fine.gain]))
    lower = float(fine.gain * (1 - _CLOSING_MARGIN) - error)
    return AttainedGain(lower, _rows(fine, feedback, strength=unknowns[0]))


def _feedback(problem: DifferentiatorProblem, storage: Storage, gamma: float) -> Feedback:
    slope = jax.grad(storage, 1)

    @jax.jit
    def worst(e: jax.Array) -> jax.Array:
        return problem.worst_disturbance(slope(problem.system, e)[-1], np.log(gamma))

    return lambda e: float(worst(e))


def _start(problem: DifferentiatorProblem, unknowns: np.ndarray) -> np.ndarray:
    """The errors (n,) for the unknowns (c, z₃ … zₙ)."""
    return np.append([0.0, 1.0], unknowns[1:]) * problem.system.scales


def _shoot(problem: DifferentiatorProblem, feedback: Feedback) -> np.ndarray:
    """The unknowns (c, z₃ … zₙ) at which a half-turn neither grows nor changes its direction."""
    system = problem.system
    r = system.state_weights

    def turned(unknowns: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        """The logarithm of the growth of z₂ over a half-turn, and the direction at its end."""
        z = -_half_turn(problem, feedback, unknowns, tolerance).end / system.scales
        return np.log(z[1]), z[2:] / z[1] ** (r[2:] / r[1])

    def residual(unknowns: np.ndarray, tolerance: float) -> np.ndarray:
        log_growth, direction = turned(unknowns, tolerance)
        return np.append(log_growth, direction - unknowns[1:])

    unknowns = np.append(1.0, np.zeros(system.order - 2))
    if system.order > 2:
        for _ in range(_SETTLING_TURNS):
            _, unknowns[1:] = turned(unknowns, _COARSE)
    for tolerance in _COARSE, _FINE:
        options = _ROOT_OPTIONS | {"xtol": _ROOT_TOLERANCE_FACTOR * tolerance}
        unknowns = root(residual, unknowns, args=(tolerance,), options=options).x
    return unknowns


def _half_turn(
    problem: DifferentiatorProblem, feedback: Feedback, unknowns: np.ndarray, tolerance: float
) -> _HalfTurn:
    """Integrate the errors, the cost and the price, until e₁ falls through 0 again."""
    k, r, scales = problem.system.gains, problem.system.weights, problem.system.scales
    n, output = problem.system.order, problem.output
    strength = unknowns[0]
    start = _start(problem, unknowns)
    evaluations = itertools.count(1)

    def cost_and_price(e: np.ndarray, delta: float) -> list[float]:
        return [abs(e[output]) ** (2 / r[output]), abs(delta) ** (2 / r[-1])]

    def field(_: float, state: np.ndarray) -> np.ndarray:
        e = state[:n]
        delta = strength * feedback(e)
        if next(evaluations) > _MOST_EVALUATIONS or not np.isfinite(delta):
            raise _NoSwingError
        corrections = k * np.sign(e[0]) * abs(e[0]) ** (r[1:] / r[0])
        return np.append(np.append(e[1:], delta) - corrections, cost_and_price(e, delta))

    def crossing(_: float, state: np.ndarray) -> float:
        return state[0]

    # SciPy reads an event's options from its attributes.
    vars(crossing).update(terminal=True, direction=-1)
    typical = np.append(scales, cost_and_price(scales, feedback(start)))
    slowest_rate = min(problem.frequency, k[-1] / k[-2])
    run = solve_ivp(
        field,
        (0, _PATIENCE / slowest_rate),
        np.append(start, [0, 0]),
        events=crossing,
        dense_output=True,
        rtol=tolerance,
        atol=_ABSOLUTE_SHARE * tolerance * typical,
    )
    end = run.y[:n, -1]
    delivered, supplied = run.y[n:, -1]
    crossed = run.status == 1
    if not (crossed and end[1] < 0):
        raise _NoSwingError
    return _HalfTurn(run.t, lambda t: run.sol(t)[:n].T, end, np.sqrt(delivered / supplied))


def _rows(turn: _HalfTurn, feedback: Feedback, strength: float) -> np.ndarray:
    """(t, ν, δ, e₁ … eₙ) over the half-turn and its mirror image."""
    steps = len(turn.t) - 1
    t = np.interp(np.arange(_ROWS_A_STEP * steps + 1) / _ROWS_A_STEP, np.arange(steps + 1), turn.t)
    errors = turn.errors_at(t)
    disturbance = [strength * feedback(e) for e in errors]
    errors[-1] = -errors[0]
    rows = whole_period(np.column_stack([t, disturbance, errors]))
    # Nothing jumps between the halves, so one row there is enough.
    rows = np.delete(rows, len(t), axis=0)
    return np.insert(rows, 1, 0.0, axis=1)
