"""The orbit without noise that a storage function's worst disturbance sustains.

With weak, lightly damped gains the worst input is a resonant disturbance and almost no noise.
Orbits on cells find it badly: their ν = w − e₁ must then cancel to a millionth. Here ν = 0 exactly,
δ is a feedback of the errors, and shooting finds the strength at which the motion is periodic.
The steps adapt, as fixed ones would lose more energy at the cusp than such damping takes.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

Feedback = Callable[[np.ndarray], float]

# The solver's tolerances for shooting and for the result, and the gap that counts as closed.
_COARSE, _FINE, _CLOSED = 1e-8, 1e-10, 1e-6
# A half-turn that outlasts this many of the system's own time units has come to rest on a ray.
_PATIENCE = 300.0
# Evaluations of the field for one half-turn; a motion that needs more is sliding, not swinging.
_MOST_EVALUATIONS = 50_000
# Half-turns that bring the direction near the periodic one, and the most that shooting may take.
_SETTLING, _MOST_SHOTS = 3, 30


class _NoSwingError(Exception):
    pass


@np.errstate(all="ignore")
def resonant_orbit(
    problem: DifferentiatorProblem, storage: Storage, gamma: float
) -> tuple[float, np.ndarray] | None:
    """The gain and rows of the periodic orbit under δ = c·δ*(e) for a c near 1, if any."""
    slope = jax.grad(storage, 1)
    worst = jax.jit(
        lambda e: problem.worst_disturbance(slope(problem.system, e)[-1], np.log(gamma))
    )

    def feedback(e: np.ndarray) -> float:
        return float(worst(e))

    k, r = problem.system.gains, problem.system.weights
    scales = k[:-1]

    def start(x: np.ndarray) -> np.ndarray:
        return np.append([0.0, 1.0], x[1:]) * np.append(1, scales)

    def turned(x: np.ndarray, tolerance: float = _COARSE) -> np.ndarray:
        """The log of the growth over a half-turn, and then the direction that it ends in."""
        end = -_half_turn(problem, feedback, x[0], start(x), tolerance).y[1:-2, -1] / scales
        return np.append(np.log(end[0]), end[1:] / end[0] ** (r[2:-1] / r[1]))

    try:
        x = np.append(1.0, np.zeros(len(k) - 2))
        for _ in range(_SETTLING * (len(k) > 2)):
            x[1:] = turned(x)[1:]
        for tolerance in (_COARSE, _FINE):
            x = root(
                lambda x, tolerance=tolerance: turned(x, tolerance) - np.append(0, x[1:]),
                x,
                options={"eps": 1e-8, "xtol": 10 * tolerance, "maxfev": _MOST_SHOTS, "factor": 0.1},
            ).x
        coarse, fine = (_half_turn(problem, feedback, x[0], start(x), t) for t in (_COARSE, _FINE))
    except _NoSwingError:
        return None
    gap = np.abs((fine.y[1:-2, -1] + start(x)[1:]) / scales).max()
    if not gap < _CLOSED:
        return None
    gains = [np.sqrt(run.y[-2, -1] / run.y[-1, -1]) for run in (coarse, fine)]
    # The solver's steps crowd at the cusps; cutting each makes linear interpolation as good.
    t = np.interp(np.arange(8 * len(fine.t) - 7) / 8, np.arange(len(fine.t)), fine.t)
    errors = fine.sol(t)[:-2].T
    rows = np.column_stack([t, 0 * t, [x[0] * feedback(e) for e in errors], errors])
    rows[-1, 3:] = -rows[0, 3:]
    rows = np.vstack([rows, np.column_stack([t[-1] + t, 0 - rows[:, 1:]])[1:]])
    return float(gains[1] * (1 - 100 * _CLOSED) - 2 * np.ptp(gains)), rows


def _half_turn(
    problem: DifferentiatorProblem,
    feedback: Feedback,
    strength: float,
    start: np.ndarray,
    tolerance: float,
) -> Any:
    """The errors and the two energies, from e₁ = 0 until e₁ falls through 0 again."""
    k, r, i = problem.system.gains, problem.system.weights, problem.output
    budget = iter(range(_MOST_EVALUATIONS))
    # The energies are measured in these units, so that one absolute tolerance suits all states.
    sizes = np.append(1, k[:-1])
    sizes = np.append(sizes, [sizes[i] ** (2 / r[i]), abs(feedback(start)) ** (2 / r[-1])])

    def field(_: float, state: np.ndarray) -> np.ndarray:
        e, delta = state[:-2], strength * feedback(state[:-2])
        if next(budget, None) is None or not np.isfinite(delta):
            raise _NoSwingError
        rates = np.append(e[1:], delta) - k * np.sign(e[0]) * abs(e[0]) ** (r[1:] / r[0])
        return np.append(rates, [abs(e[i]) ** (2 / r[i]), abs(delta) ** (2 / r[-1])])

    def crossing(_: float, state: np.ndarray) -> float:
        return state[0]

    vars(crossing).update(terminal=True, direction=-1)
    run = solve_ivp(
        field,
        (0, _PATIENCE / min(problem.frequency, k[-1] / k[-2])),
        np.append(start, [0, 0]),
        events=crossing,
        dense_output=True,
        rtol=tolerance,
        atol=1e-3 * tolerance * sizes,
    )
    if run.status != 1 or not run.y[1, -1] < 0:
        raise _NoSwingError
    return run
