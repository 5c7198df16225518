"""An invariant set at order 3: map a sliced set (see `slices`) until it settles, then close it.

*Settling* estimates the errors that can be reached, and bounds nothing. *Closing* encloses every
stage of the step and adds a margin, until the set holds its own image. Enclosing is not monotonic,
so the images ripple, most of all at the set's tip. Closing therefore damps them, and then lets the
set fall less and less, so that it comes to rest on the crests.

Both count their steps in *windows* of a few motion times. Everything is for N = D = 1.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._signals.peak.unit_dynamics import LARGEST_INNOVATION, TINY, Tick, UnitDynamics

from .enclosure import DECIMALS, SPARE_HEIGHT
from .slice_image import SliceMap
from .slices import Slices, circle

# A window is so many motion times, and at least so many steps.
_WINDOW = 4
_WINDOW_STEPS = 6

# A set has settled when, from one window to the next, no error's largest value grows by the first
# share or falls by the second. A set that still falls errs on the safe side.
_SETTLED_GROWTH = 0.003
_SETTLED_FALL = 3 * _SETTLED_GROWTH
# A set that has not settled after so many windows is given up.
_MAX_WINDOWS = 60
# A set is taken to be unbounded when it is so many times wider than the noise, and than the
# innovation at which the last correction outweighs δ.
_UNBOUNDED_WIDTH = 1e5

# Sets with up to so many sides get new normals in each window. New normals add to a set, so finer
# ones keep theirs while the widest slice's mean height, which was 1, stays in this range.
_COARSE_SIDES = 32
_STEADY_HEIGHTS = (0.7, 1.5)

# A map is made for misses so many times those of the set, which may grow. Settling makes a new map
# when the set outgrows it; closing starts from a settled set, and gives up then.
_SETTLING_ROOM = 16
_CLOSING_ROOM = 4
# The bound on a set's misses is raised by this factor, for what the enclosures add.
_MISS_SPARE = 1.01

# The first set's slices are regular polygons, which are small so that the images grow from inside.
_FIRST_SIDES = 8
_FIRST_HEIGHT = 0.1

# In one motion time, closing adds this share of the set's size to its images.
_MARGIN = 0.006
# Whether a set is closed costs a third of a step to find out, so that is asked at every fourth.
_ASK_EVERY = 4


class Unbounded(ConvergenceError):
    """The images of a set grow without end. Those of a finer one may not."""


class Resolution(NamedTuple):
    """How fine a set is: its cells along e₁ ≥ 0, and the sides of each slice."""

    cells: int
    sides: int


class _Phase(NamedTuple):
    """A window of closing.

    Attributes:
        rise, fall: the share of the way to its image that a set goes, where that is higher, and
            where it is lower.
        margins: the multiple of the margin that the image has.
    """

    rise: float
    fall: float
    margins: float


# The set grows to the size of its enclosures, is damped, and is then held up with growing margins.
_PHASES = (
    *[_Phase(rise=1, fall=1, margins=1)] * 2,
    *[_Phase(rise=0.5, fall=0.5, margins=1)] * 3,
    *[_Phase(rise=1, fall=0.02, margins=margins) for margins in (1, 1, 1.5, 2, 3, 4)],
)


class ClosedSet(NamedTuple):
    """A set that holds its own image, with the stages of that step."""

    invariant: Slices
    coasted: Slices
    predicted: Slices
    step: SliceMap


def at_rest(dynamics: UnitDynamics) -> Slices:
    """A thin set round the errors (ν, 0, 0) with which a run can begin."""
    # With this rate, e₂ is about e₁·rate and e₃ about e₁·rate².
    rate = dynamics.gains[-1] ** (1 / 3)
    normals = circle(_FIRST_SIDES) / [rate, rate**2]
    return Slices(np.array([0.0, 1.0]), np.full((2, _FIRST_SIDES), _FIRST_HEIGHT), normals)


def settled(
    dynamics: UnitDynamics, slices: Slices, resolution: Resolution, shortest: float, tick: Tick
) -> tuple[Slices, np.ndarray]:
    """The set to which the images of ``slices`` settle, and its largest errors (3,) of late.

    A step under the share ``shortest`` of the motion time is lengthened to that.
    """
    earlier = np.zeros(3)
    for window in range(_MAX_WINDOWS):
        time = slices.motion_time()
        lengthened = dynamics._replace(h=max(dynamics.h, shortest * time))
        if window == 0 or _needs_new_normals(slices):
            slices = slices.with_round_normals(resolution.sides)
        steps = _window_steps(time, lengthened.h)
        slices, largest = _images(lengthened, slices, resolution.cells, steps, tick)

        growth = largest / np.maximum(earlier, TINY) - 1
        if growth.max() < _SETTLED_GROWTH and growth.min() > -_SETTLED_FALL:
            return slices, np.maximum(largest, earlier)
        earlier = largest
    raise ConvergenceError("the set of errors does not settle")


def closed(dynamics: UnitDynamics, slices: Slices, resolution: Resolution, tick: Tick) -> ClosedSet:
    """A set that holds its own image and the start at rest, grown from the settled ``slices``."""
    h = dynamics.h
    time = slices.motion_time()
    margin = _MARGIN * min(h / time, 1)
    slices = slices.with_round_normals(resolution.sides)
    miss_limit = _CLOSING_ROOM * _miss_bound(slices, h)
    step = SliceMap(dynamics, slices.normals, resolution.cells, miss_limit, outer=True)

    slices = _grown(step(slices), margin)
    for phase in _PHASES:
        for count in range(_window_steps(time, h)):
            if not _miss_bound(slices, h) < miss_limit:
                raise Unbounded("the error keeps growing")
            slices = _with_rest(slices)
            coasted = step.coasted(slices)
            predicted = step.with_lens(coasted)
            if count % _ASK_EVERY == 0 and step.corrects_into(predicted, slices):
                return ClosedSet(slices, coasted, predicted, step)
            image = _grown(step.corrected(predicted), phase.margins * margin)
            knots = _towards(slices.knots, image.knots, phase)
            heights = _towards(slices.heights, image.heights, phase)
            slices = Slices(knots, heights, slices.normals)
            tick()
    raise ConvergenceError("no set was found that holds its own image")


def _images(
    dynamics: UnitDynamics, slices: Slices, cells: int, steps: int, tick: Tick
) -> tuple[Slices, np.ndarray]:
    """The set after so many steps of settling, and the largest errors (3,) on the way."""
    step = None
    largest = np.zeros(3)
    for _ in range(steps):
        if not slices.reach < _unbounded_reach(dynamics):
            raise Unbounded("the error keeps growing")
        miss = _miss_bound(slices, dynamics.h)
        if step is None or miss > step.miss_limit:
            step = SliceMap(dynamics, slices.normals, cells, _SETTLING_ROOM * miss, outer=False)
        slices = step(slices)
        largest = np.maximum(largest, slices.size())
        tick()
    return slices, largest


def _towards(old: np.ndarray, new: np.ndarray, phase: _Phase) -> np.ndarray:
    """The larger of two averages. Of rows of heights, that is again a polygon's row."""
    return np.maximum(old + phase.rise * (new - old), old + phase.fall * (new - old))


def _grown(slices: Slices, margin: float) -> Slices:
    """The set with a margin in its heights, and in e₁ towards the tip, where they are steep."""
    knots = slices.knots + margin * slices.reach * (slices.knots / slices.reach) ** 2
    heights = np.maximum(slices.heights, slices.at(knots)) + margin
    return Slices(knots, heights, slices.normals)


def _with_rest(slices: Slices) -> Slices:
    """The set, rounded, and raised to hold the errors (ν, 0, 0) with which a run can begin."""
    up_to_first_beyond_noise = slice(np.searchsorted(slices.knots, 1, "right") + 1)
    heights = slices.heights.round(DECIMALS)
    heights[up_to_first_beyond_noise] = np.maximum(heights[up_to_first_beyond_noise], SPARE_HEIGHT)
    return slices._replace(heights=heights)


def _unbounded_reach(dynamics: UnitDynamics) -> float:
    """The e₁ beyond which a set is taken to be unbounded."""
    # The innovation at which k₃·w^p₃ = 1. At d = −1 that is 0, since k₃ > 1 there.
    with np.errstate(over="ignore", divide="ignore"):
        balance = dynamics.gains[-1] ** (-dynamics.weights[0] / dynamics.weights[-1])
    return float(np.clip(_UNBOUNDED_WIDTH * balance, _UNBOUNDED_WIDTH, LARGEST_INNOVATION))


def _window_steps(motion_time: float, h: float) -> int:
    return max(math.ceil(_WINDOW * motion_time / h), _WINDOW_STEPS)


def _needs_new_normals(slices: Slices) -> bool:
    if len(slices.normals) <= _COARSE_SIDES:
        return True
    lowest, highest = _STEADY_HEIGHTS
    return not lowest < slices.heights.mean(axis=1).max() < highest


def _miss_bound(slices: Slices, h: float) -> float:
    """A bound on how far the next sample can be from its prediction: coasting, δ and the noise."""
    coasted = slices.size() @ [1, h, h * h / 2]
    return float(coasted + h**3 / 6 + 1) * _MISS_SPARE
