"""The Lyapunov function T for three states: its scales, and polynomials of a rising degree.

``polynomial_passes`` fits T for given scales and one degree. How well a polynomial does depends
greatly on the scales of the states, which decide what lies close together on the sphere. So they
are searched first, at the lowest degree, where a fit is cheap. A dilation of the scales changes
nothing, so the first scale stays, and a compass search moves the other two.

Scales that hide a part of the sphere from the mesh look best of all. So only a T that falls
everywhere counts.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .inclusion import Inclusion
from .lyapunov_programme import LyapunovFit, scaled
from .polynomial_passes import MeshPass, PolynomialTask

# The degrees that are tried in turn, up to the highest of the polynomial family.
_DEGREES = (12, 20, 26, 30)
# A programme that is solved more finely leaves less room in the valleys, and needs more passes.
_LEAST_TOLERANCE = 0.02

# The compass search multiplies scales by each of these in turn: first coarsely, then finely.
_SCALE_FACTORS = (2.0, 1.4)
# It starts at the nearest point that works, on a grid of these powers of the coarse factor.
_GRID_POWERS = (0, 1, -1, 2, -2, 3)
# Its directions, as powers of the factor for the second and the third scale.
_DIRECTIONS = ((1, 1), (1, 0), (0, 1), (-1, -1), (-1, 0), (0, -1))
# The limit of the work: the most moves with each factor.
_MAX_MOVES = 6
# Logarithms of scales that agree to so many decimals are one point, reached on two ways.
_DECIMALS = 6

_NO_STATES = np.empty((0, 3))


def polynomial_fits(
    inclusion: Inclusion, start: np.ndarray | None, guess: float, tolerance: float
) -> Iterator[LyapunovFit]:
    """A polynomial of each degree that falls, for the time from ``start``, (3,), or everywhere.

    ``guess`` is a time near the answer, and each programme is solved to the relative ``tolerance``.
    """
    task = PolynomialTask(inclusion, start, guess, max(tolerance, _LEAST_TOLERANCE))
    search = _ScaleSearch(task)
    search.run()
    task = task.rescaled(np.exp(search.log_factors))
    # The valleys of one degree are a good start for the next.
    added = _NO_STATES if search.best is None else search.best.added
    for degree in _DEGREES:
        passes = list(task.passes(degree, added))
        if not passes:
            continue
        added = passes[-1].added
        best = max(passes, key=lambda done: done.least_fall / done.mesh_time)
        if best.least_fall > 0:
            yield task.fit(scaled(best.T, 1 / best.least_fall), _DEGREES[-1])


class _ScaleSearch:
    """The compass search.

    Attributes:
        log_factors: the logarithms of the best factors on the second and third scale, shaped (2,).
        best: the first pass whose T fell everywhere with those, or None while there is none.
    """

    def __init__(self, task: PolynomialTask) -> None:
        self.log_factors = np.zeros(2)
        self.best: MeshPass | None = None
        self._task = task
        self._tried: set[tuple[float, ...]] = set()

    def run(self) -> None:
        """Find scales that work, and move them while that lowers the bound."""
        grid = sorted(itertools.product(_GRID_POWERS, repeat=2), key=lambda x: math.hypot(*x))
        if not self._move_to_first_better(np.array(grid) * np.log(_SCALE_FACTORS[0])):
            return
        for factor in _SCALE_FACTORS:
            steps = np.array(_DIRECTIONS) * np.log(factor)
            for _ in range(_MAX_MOVES):
                if not self._move_to_first_better(self.log_factors + steps):
                    break

    def _move_to_first_better(self, points: np.ndarray) -> bool:
        """Try these values of `log_factors`, (points, 2), in turn. Say whether one was better."""
        for point in points:
            key = tuple(point.round(_DECIMALS))
            if key in self._tried:
                continue
            self._tried.add(key)
            better = self._better_pass(point)
            if better is not None:
                self.best = better
                self.log_factors = point
                return True
        return False

    def _better_pass(self, log_factors: np.ndarray) -> MeshPass | None:
        """A pass with these scales whose T falls everywhere, and clearly beats the best."""
        task = self._task.rescaled(np.exp(log_factors))
        time_to_beat = math.inf if self.best is None else self.best.mesh_time
        for done in task.passes(_DEGREES[0], _NO_STATES):
            if done.mesh_time * (1 + task.tolerance) > time_to_beat:
                return None  # Further passes add states, which only raises the time.
            if done.least_fall > 0:
                return done
        return None
