"""An invariant set at order 2, with or without sampling: which method, and from which start.

The set in continuous time is cheap, and comes first. A sampled set takes a number of images that
grows with 1/h, so the continuous one is reused as far as the step allows. That depends on the
*coarseness*, the step over the motion time, which is about the share by which the two sets differ:

- If the margin exceeds it, a slightly larger continuous set is nearly invariant, and only needs
  closing.
- For other short steps, the images start from the continuous set.
- Long steps can sustain a large oscillation that is out of reach from rest, so their images start
  from a small box.

`unit_dynamics` defines the motion time; `polygon_iteration` has the images and the closing.
"""

from collections.abc import Iterator

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._proof.peak.certificate import MAX_VERTICES
from hdiff_jax._signals.peak.unit_dynamics import Tick, UnitDynamics

from .marching import continuous_set
from .polygon_image import PolygonMap, Slack
from .polygon_iteration import closing, settling
from .polyline import size_of

# The set |e₁| ≤ 1, |e₂| ≤ 1. It holds the errors (ν, 0) with which a run from rest begins.
UNIT_BOX = np.array([-1 + 1j, 1 + 1j])

# The three cases: a coarseness under this share of the margin, under this value, and the rest.
_COVERED_BY_MARGIN = 0.7
_SHORT_STEP = 0.05
# In the first case the continuous set has the margin already, and closing gets this share of it.
_CLOSING_SHARE = 1 / 4

# The vertices of all images: a minute or two, and 50 times what Levant's gains need at T/50.
_MAX_WORK = 20_000_000
# The fixed cost of an image counts as so many vertices, so that small sets meet the limit too.
_WORK_PER_IMAGE = 200

# A design's peak bound is found with this margin, which leaves it within about 1% of the peak.
_USUAL_MARGIN = 0.003
# Below this step, the margin is at least so many steps. That brings about the first case for
# motion times from 0.65·T up, and saves thousands of images.
_TINY_STEP = 0.005
_MARGIN_PER_STEP = 2.2


def usual_margin(h: float) -> float:
    """The margin for a bound at the step h that need not be the tightest."""
    if h < _TINY_STEP:
        return max(_USUAL_MARGIN, _MARGIN_PER_STEP * h)
    return _USUAL_MARGIN


def invariant_set(
    dynamics: UnitDynamics,
    margin: float,
    edges: int,
    tick: Tick = lambda: None,
    *,
    close: bool = True,
    reset_edge: np.ndarray | None = None,
    slack: Slack | None = None,
) -> np.ndarray:
    """The upper edge (m,), as e₁ + i·e₂, of a set that the error should not be able to leave.

    Args:
        margin: the room that the set has to spare, as a share of the inputs or of its size.
        edges: of the grid in continuous time.
        close: if false, a sampled set only comes near an invariant one. That is quicker, and
            enough to compare gains.
        reset_edge: (2,), the ends of a segment that the set must hold too.
        slack: by how much each sampled step may be off.
    """
    chain = continuous_set(dynamics, margin, edges, reset_edge)
    h = dynamics.h
    if not h:
        return chain

    def map_for(size: complex, share: float = 1) -> PolygonMap:
        return PolygonMap(dynamics, share * margin, size, reset_edge, slack)

    size = size_of(chain)
    coarseness = h * size.imag / size.real
    if coarseness < _COVERED_BY_MARGIN * margin:
        for_slack = 0 if slack is None else slack.as_margin(h)
        chain = continuous_set(dynamics, margin + coarseness + for_slack, edges, reset_edge)
        closing_share = _CLOSING_SHARE
    else:
        start = chain if coarseness < _SHORT_STEP else UNIT_BOX
        chain = _last(settling(map_for, start), tick)
        closing_share = 1
    if not close:
        return chain
    return _last(closing(map_for(size_of(chain), closing_share), chain), tick)


def _last(chains: Iterator[np.ndarray], tick: Tick) -> np.ndarray:
    """The last of the chains, unless they take too long or outgrow a certificate."""
    work = 0
    for count, chain in enumerate(chains):
        work += _WORK_PER_IMAGE + len(chain)
        if work > _MAX_WORK or len(chain) > MAX_VERTICES:
            raise ConvergenceError(
                f"no invariant set was found in {count} steps: the error settles too slowly for "
                "this dt. Loosen rtol, or leave out dt"
            )
        tick()
    return chain
