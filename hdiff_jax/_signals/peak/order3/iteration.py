"""An invariant set at order 3: map a sliced set until it settles, then close it.

Settling estimates the errors that can be reached, and bounds nothing. Closing encloses every stage
of the step and adds a margin, until the set holds its own image. Enclosing is not monotonic, so the
images ripple, most of all at the set's tip. Closing therefore damps them, and then lets the set
fall less and less, so that it comes to rest on the crests.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics

from .slice_image import DECIMALS, SPARE_HEIGHT, SliceMap
from .slices import Slices, circle, round_normals

# A set has settled when no error's largest value grows by this share in a window, and none falls
# by three times that. A window is so many times the time of the motion, and at least so many steps.
_SETTLED, _WINDOW, _WINDOW_STEPS = 0.003, 4, 6
# A set that has not settled after so many windows is given up.
_MAX_WINDOWS = 60
# A set is taken to be unbounded when it is this many times wider than the noise, and than the
# innovation at which the last row outweighs δ; or in any case at the second width.
_WIDER, _WIDEST = 1e5, 1e12
# In the time of the motion, closing adds this share of the set's size to its images.
_MARGIN = 0.006
# Whether a set is closed costs a third of a step to find out, so that is asked at every fourth.
_ASK_EVERY = 4

Tick = Callable[[], object]


class Unbounded(ConvergenceError):
    """The images of a set grow without end. Those of a finer one may not."""


class Grid(NamedTuple):
    """How finely a set is resolved: its cells along e₁ ≥ 0, and the sides of each slice."""

    cells: int
    sides: int


class _Phase(NamedTuple):
    """A window of closing: the shares of the way to its image by which a set rises and falls."""

    rise: float
    fall: float
    margins: float


# The set grows to the size of its enclosures, is damped, and is then held up with growing margins.
_PHASES = (
    *[_Phase(1, 1, 1)] * 2,
    *[_Phase(0.5, 0.5, 1)] * 3,
    *[_Phase(1, 0.02, margins) for margins in (1, 1, 1.5, 2, 3, 4)],
)


class Closed(NamedTuple):
    """A set that holds its own image, with the stages of that step."""

    invariant: Slices
    coasted: Slices
    predicted: Slices
    step: SliceMap


def at_rest(model: UnitDynamics) -> Slices:
    """A thin set round the errors (ν, 0, 0) with which a run can begin."""
    rate = model.gains[-1] ** (1 / 3)
    return Slices(np.array([0.0, 1.0]), np.full((2, 8), 0.1), circle(8) / [rate, rate**2])


def motion_time(slices: Slices) -> float:
    """How long the largest acceleration error takes to build up the largest speed error."""
    size = slices.size()
    return float(size[1] / size[2])


def settled(
    model: UnitDynamics, slices: Slices, grid: Grid, tick: Tick, shortest: float
) -> tuple[Slices, np.ndarray]:
    """The set to which the images of ``slices`` settle, and its largest errors (3,) of late.

    The step is lengthened to the share ``shortest`` of the time of the motion.
    """
    earlier = np.zeros(3)
    for window in range(_MAX_WINDOWS):
        time = motion_time(slices)
        h = max(model.h, shortest * time)
        # New normals add to the set, so a fine one keeps them until it has changed much.
        if window == 0 or len(slices.normals) <= 32 or _has_changed(slices):
            slices = slices.with_normals(round_normals(slices, grid.sides))
        step, largest = None, np.zeros(3)
        for _ in range(_window_steps(time, h)):
            reach = _largest_miss(slices, h)
            if not slices.knots[-1] < _widest(model):
                raise Unbounded("the error keeps growing")
            if step is None or reach > step.reach:
                step = SliceMap(
                    model._replace(h=h), slices.normals, grid.cells, 16 * reach, outer=False
                )
            slices = step(slices)
            largest = np.maximum(largest, slices.size())
            tick()
        growth = largest / np.maximum(earlier, 1e-300) - 1
        if growth.max() < _SETTLED and growth.min() > -3 * _SETTLED:
            return slices, np.maximum(largest, earlier)
        earlier = largest
    raise ConvergenceError("the set of errors does not settle")


def closed(model: UnitDynamics, slices: Slices, grid: Grid, tick: Tick) -> Closed:
    """A set that holds its own image and the start at rest, grown from ``slices``."""
    time = motion_time(slices)
    margin = _MARGIN * min(model.h / time, 1)
    slices = slices.with_normals(round_normals(slices, grid.sides))
    step = SliceMap(
        model, slices.normals, grid.cells, 4 * _largest_miss(slices, model.h), outer=True
    )
    slices = _grown(step(slices), margin)
    for phase in _PHASES:
        for count in range(_window_steps(time, model.h)):
            if not _largest_miss(slices, model.h) < step.reach:
                raise Unbounded("the error keeps growing")
            slices = _with_rest(slices)
            coasted, predicted = step.predict(slices)
            if count % _ASK_EVERY == 0 and step.corrects_into(predicted, slices):
                return Closed(slices, coasted, predicted, step)
            image = _grown(step.correct(predicted), phase.margins * margin)
            knots = _towards(slices.knots, image.knots, phase)
            slices = Slices(knots, _towards(slices.heights, image.heights, phase), slices.normals)
            tick()
    raise ConvergenceError("no set was found that holds its own image")


def _towards(old: np.ndarray, new: np.ndarray, phase: _Phase) -> np.ndarray:
    """The larger of two averages. Of rows of heights, that is again a polygon's row."""
    return np.maximum(old + phase.rise * (new - old), old + phase.fall * (new - old))


def _grown(slices: Slices, margin: float) -> Slices:
    """The set with a margin in its heights, and in e₁ towards the tip, where they are steep."""
    reach = slices.knots[-1]
    knots = slices.knots + margin * reach * (slices.knots / reach) ** 2
    return Slices(knots, np.maximum(slices.heights, slices.at(knots)) + margin, slices.normals)


def _with_rest(slices: Slices) -> Slices:
    """The set, rounded, and raised to hold the errors (ν, 0, 0) with which a run can begin."""
    resting = np.searchsorted(slices.knots, 1, "right") + 1
    heights = slices.heights.round(DECIMALS)
    heights[:resting] = np.maximum(heights[:resting], SPARE_HEIGHT)
    return slices._replace(heights=heights)


def _widest(model: UnitDynamics) -> float:
    """The e₁ beyond which a set is taken to be unbounded. At d = −1 the last gain exceeds D = 1."""
    with np.errstate(over="ignore", divide="ignore"):
        balance = model.gains[-1] ** (-model.weights[0] / model.weights[-1])
    return float(np.clip(_WIDER * balance, _WIDER, _WIDEST))


def _window_steps(time: float, h: float) -> int:
    return max(math.ceil(_WINDOW * time / h), _WINDOW_STEPS)


def _has_changed(slices: Slices) -> bool:
    """Whether the widest slice is no longer about as wide as when its normals were scaled."""
    return not 0.7 < slices.heights.mean(axis=1).max() < 1.5


def _largest_miss(slices: Slices, h: float) -> float:
    """A bound on how far the next sample can be from its prediction, and so on the innovation."""
    return float(slices.size() @ [1, h, h * h / 2] + h**3 / 6 + 1) * 1.01
