"""Whether an orbit of a homogeneous system without input grows.

A plain simulation tells little: the orbit may overflow or reach 0 in finite time, and a slow growth
hides behind the swings. So the state is written as the dilation by ρ of a unit vector u, and
(u, log ρ) is integrated, in a time that runs with ρ so that ρ drops out. With the weights r,

    u̇ = f(u) − g·r∘u,        d(log ρ)/dt = g = u·f(u)/(u·r∘u).

A *swing* leads from one zero of the first state to the next. If it ends at −u, homogeneity and
oddness repeat it for ever, and its change in log ρ decides the matter. An orbit that does not swing
is judged by where log ρ ends up.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

# f, of plain floats: NumPy's overhead on so short a vector would triple the time.
Field = Callable[[list[float]], list[float]]

# The integration's tolerance.
_TOLERANCE = 1e-8
# A swing has returned to −u if no entry misses by more. This stands well clear of that tolerance.
_SAME_DIRECTION = 1e-5
# A change in log ρ that the integration cannot tell from none.
NO_CHANGE = 1e-6
# A rise in log ρ that no transient explains.
_ESCAPED = 40.0
# A log ρ at which the orbit is taken to have decayed.
_DECAYED = -12.0
# The horizon, in time constants of the slowest state: it could settle many times over.
_HORIZON = 1e4
# Steps for one orbit: some tens of oscillations, in a tenth of a second or two.
_STEPS = 4000


def log_growth(field: Field, r: list[float], start: np.ndarray, slowest: float) -> float | None:
    """The change in log ρ with each swing, or in the end; None if it decays or nothing is shown.

    Args:
        field: f.
        r: the weights of the n states.
        start: a unit vector (n,).
        slowest: about the least rate at which a state moves.
    """
    # Imported here, as SciPy's integrators are slow to load and order 2 needs none.
    from scipy.integrate import LSODA

    def flow(_: float, state: np.ndarray) -> list[float]:
        u = state.tolist()[:-1]
        velocity = field(u)
        radial = [weight * x for weight, x in zip(r, u, strict=True)]
        g = sum(map(operator.mul, u, velocity)) / sum(map(operator.mul, u, radial))
        return [f - g * x for f, x in zip(velocity, radial, strict=True)] + [g]

    horizon = _HORIZON / slowest
    solver = LSODA(flow, 0.0, np.append(start, 0.0), horizon, rtol=_TOLERANCE, atol=_TOLERANCE)
    zeros: list[np.ndarray] = []
    at_half_time = 0.0
    for _ in range(_STEPS):
        first_before = solver.y[0]
        solver.step()
        log_size = solver.y[-1]
        has_swung = len(zeros) >= 2
        if solver.status == "failed" or not log_size > _DECAYED:
            return None
        if not has_swung and log_size > _ESCAPED:
            return _ESCAPED
        if solver.status == "finished":
            stays = log_size > at_half_time - NO_CHANGE
            return 0.0 if stays and not has_swung else None
        if solver.t < horizon / 2:
            at_half_time = log_size
        if not first_before * solver.y[0] >= 0:
            zeros.append(_at_zero(solver))
            growth = _growth_of_swings(zeros)
            if growth is not None:
                return growth
    return None


def _growth_of_swings(zeros: list[np.ndarray]) -> float | None:
    """The change in log ρ for each swing, if the (u, log ρ) at the zeros so far show it."""
    if len(zeros) < 2:
        return None
    first, previous, latest = zeros[0], zeros[-2], zeros[-1]
    if np.abs(latest[:-1] + previous[:-1]).max() < _SAME_DIRECTION:
        return float(latest[-1] - previous[-1])
    # The direction may never repeat, and the orbit still escape.
    rise = float(latest[-1] - first[-1])
    return rise / (len(zeros) - 1) if rise > _ESCAPED else None


def _at_zero(solver: "OdeSolver") -> np.ndarray:
    """(u, log ρ) where the first state changed its sign during the last step."""
    from scipy.optimize import brentq

    path = solver.dense_output()
    # The interpolant can miss a zero that lies within rounding of an end.
    if path(solver.t_old)[0] * path(solver.t)[0] >= 0:
        return path(solver.t_old)
    return path(brentq(lambda t: path(t)[0], solver.t_old, solver.t))
