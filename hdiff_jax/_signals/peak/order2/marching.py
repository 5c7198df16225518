"""An invariant set at order 2 in continuous time, by marching along its upper edge.

Let the noise ν and the acceleration be at most N = D = 1 in size, and write ⌈w⌋^p = sign(w)·|w|^p.
With the innovation w = e₁ + ν, the errors e₁ of the position and e₂ of the speed move as

    ė₁ = e₂ − pull,     pull = k₁⌈w⌋^p₁,          p₁ = 1/(1 − d),
    ė₂ ≤ rise,          rise = 1 − k₂⌈w⌋^p₂,      p₂ = (1 + d)/(1 − d).

The set is −U(−e₁) ≤ e₂ ≤ U(e₁), for a polyline U on an even grid of e₁. No input leaves through an
edge of slope s that starts at the height y if, for every w that the noise allows along it,

    rise ≤ s·(y − pull).

Inputs that move the error to the right bound s from below, and the others from above. So the
smallest set is found by going from left to right with the least slope that is allowed. Where no s
is left, a quickly switching noise lifts the error straight up, and the edge must start higher, on
its *floor*. A march ends where all inputs move the error to the left. The set is *closed* if that
is no further right than the mirror image of where the march began.

Only a sample of the innovations is tried, so this proves nothing. A margin on both inputs leaves
room for the checker, which tries them all.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._signals.peak.unit_dynamics import LARGEST_INNOVATION, TINY, UnitDynamics

from .stationary import log_stationary_innovation

# So many edges are enough to compare gains, or to learn how wide a set is. A proof needs more.
ROUGH_EDGES = 512
# The grid on which the width is found is at least so many times coarser than the last one.
_COARSENING = 4

# The grid first spans |e₁| ≤ 2N, and is widened by a factor until the set fits.
_FIRST_REACH = 2.0
_WIDENING = 3
# The fine grid is this much wider than the coarse set, which as a rule is the larger one.
_SPARE_REACH = 1.02

# At d = −1 the field jumps where |e₁| is the noise's limit. A grid with more than so many edges
# from 0 to there gets a vertex just outside the jump, so that no edge lies across it.
_EDGES_TO_ALIGN = 4
_JUST_OUTSIDE = 1 + 1e-9

# The innovations that are tried on each edge; more cost time, and fewer need a wider margin.
# As shares of the range that the noise allows:
_ACROSS = np.linspace(0, 1, 49)
# On both sides of w = 0, where the powers have a cusp, or at d = −1 a jump:
_CUSP = np.outer([-1, 1], [1e-200, 1e-12, 1e-9, 1e-7, *np.geomspace(1e-6, 0.4, 36)]).ravel()
# As multiples of the stationary innovation, which is known only for the last march's slope:
_AROUND = np.outer([-1, 1], 1.02 ** np.arange(-3, 4)).ravel()
# That innovation is kept between e^−30 and e^30, which spans every set and cannot overflow.
_LOG_RANGE = 30

# The floor is found by bisection on log(1/s), from 0. These steps cover ±32, to within 1e-6.
_FIRST_LOG_STEP = 16.0
_HALVINGS = 26


class _Field(NamedTuple):
    """What the inputs can do on each of the m edges, for q innovations each.

    Attributes:
        pull, rise: (m, q). The first innovation of each edge is its lowest.
        floor: (m,), the least height at which to start; −∞ where no input lifts the error.
        lowest: (m,), the least height that holds a moving start's errors; otherwise −∞.
        turning: (m,), the height under which a march may stop at the edge's right end.
        spacing: the width of an edge.
    """

    pull: Array
    rise: Array
    floor: Array
    lowest: Array
    turning: Array
    spacing: Array


class _March(NamedTuple):
    """A march at this ``vertex``, with the ``heights`` (m + 1,) so far; the others are −∞."""

    vertex: Array
    heights: Array
    turned: Array


def continuous_set(
    dynamics: UnitDynamics, margin: float, edges: int, reset_edge: np.ndarray | None = None
) -> np.ndarray:
    """The vertices of U from left to right, as e₁ + i·e₂, for inputs a ``margin`` too large.

    The grid has so many ``edges``. ``reset_edge`` (2,) are the ends of a segment over |e₁| ≤ 1
    that must lie below U.
    """
    coarse_edges = min(edges // _COARSENING, ROUGH_EDGES)
    reach = _FIRST_REACH
    while reach <= LARGEST_INNOVATION:
        coarse = _on_grid(dynamics, margin, reach, coarse_edges, reset_edge)
        if coarse is not None:
            fine = _on_grid(dynamics, margin, _SPARE_REACH * coarse[-1].real, edges, reset_edge)
            return coarse if fine is None else fine
        reach *= _WIDENING
    raise InputError(
        "these gains have no finite peak, or next to no reserve: a signal within "
        f"{1 + margin:.6g} times the bound makes large errors grow without end. Raise k1, "
        "or a k2 that barely exceeds the bound"
    )


def _on_grid(
    dynamics: UnitDynamics, margin: float, reach: float, edges: int, reset_edge: np.ndarray | None
) -> np.ndarray | None:
    """The same on a grid from −reach to reach, or None if no set closes on it."""
    spacing = 2 * reach / edges
    jump = (1 + margin) * _JUST_OUTSIDE
    if spacing < jump / _EDGES_TO_ALIGN:
        spacing = jump / math.floor(jump / spacing)
    e1 = spacing * np.arange(-(edges // 2), edges // 2 + 1)
    lowest = _lowest_starts(e1[:-1], spacing, margin, reset_edge)

    # A set that is to be proved is found twice: the slopes tell where the worst innovations are.
    marches = 2 if edges > ROUGH_EDGES else 1
    slopes = np.ones(len(e1) - 1)
    gains = np.asarray(dynamics.gains, float)
    for _ in range(marches):
        logs = log_stationary_innovation(dynamics, 1.0, slopes)
        stationary = np.exp(np.clip(logs, -_LOG_RANGE, _LOG_RANGE))
        first, heights = _narrowest(float(dynamics.d), gains, float(margin), e1, stationary, lowest)
        e2 = np.asarray(heights)
        # Outside the set the heights are −∞, whose differences would be NaN.
        slopes = np.diff(np.maximum(e2, -LARGEST_INNOVATION)) / spacing
    if first < 0:
        return None
    inside = slice(int(first), len(e1) - int(first))
    return e1[inside] + 1j * e2[inside]


def _lowest_starts(
    e1: np.ndarray, spacing: float, margin: float, reset_edge: np.ndarray | None
) -> np.ndarray:
    """(m,): for edges that start at e₁ (m,), heights that keep U above the ``reset_edge``."""
    lowest = np.full(len(e1), -np.inf)
    if reset_edge is not None:
        over_segment = abs(e1) < 1 + spacing
        line = reset_edge.imag.mean() + e1 * np.diff(reset_edge.imag) / np.diff(reset_edge.real)
        lowest[over_segment] = line[over_segment] + margin
    return lowest


@jax.jit
def _narrowest(
    d: Array, gains: Array, margin: Array, e1: Array, stationary: Array, lowest: Array
) -> tuple[Array, Array]:
    """The first vertex of the narrowest closed set, or −1; and U (m + 1,) on the grid e₁ (m + 1,).

    ``stationary`` (m,) is each edge's stationary |w|, and ``lowest`` (m,) its least start.
    """
    edges = len(e1) - 1
    field = _field(d, gains, margin, e1, stationary, lowest)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        known_closed, last_candidate = ends
        middle = (known_closed + last_candidate + 1) // 2
        march = _rightwards(field, middle)
        mirrored_start = edges - middle
        closed = march.turned & (march.vertex <= mirrored_start) & (field.floor[middle] > -jnp.inf)
        return (
            jnp.where(closed, middle, known_closed),
            jnp.where(closed, last_candidate, middle - 1),
        )

    first, _ = jax.lax.fori_loop(0, edges.bit_length(), halve, (-1, edges // 2))
    heights = _rightwards(field, jnp.maximum(first, 0)).heights
    return first, _leftwards(field, heights)


def _field(
    d: Array, gains: Array, margin: Array, e1: Array, stationary: Array, lowest: Array
) -> _Field:
    """The field for the arguments of `_narrowest`."""
    spacing = e1[1] - e1[0]
    low = e1[:-1, None] - 1 - margin
    high = e1[1:, None] + 1 + margin
    across = low + (high - low) * _ACROSS[None]
    near_cusp = jnp.clip(_CUSP[None], low, high)
    near_stationary = jnp.clip(stationary[:, None] * _AROUND[None], low, high)
    w = jnp.hstack([across, near_cusp, near_stationary])

    log_power = jnp.log(jnp.maximum(abs(w), TINY)) / (1 - d)  # of |w|^p₁
    pull = gains[0] * jnp.sign(w) * jnp.exp(log_power)
    braking = gains[1] * jnp.exp((1 + d) * log_power)  # k₂|w|^p₂
    # The margin is a share of the mean of both terms, so that it still counts far from rest.
    rise = 1 + margin * (1 + braking) / 2 - jnp.sign(w) * braking

    floor = _floor(pull, rise, spacing)
    # Under the weakest pull at a vertex, all inputs move the error to the left. A march may stop
    # there, unless some input can still lift the error.
    weakest_pull = jnp.append(pull[1:, 0], -jnp.inf)
    turning = jnp.where(floor > -jnp.inf, -jnp.inf, weakest_pull)
    return _Field(pull, rise, floor, lowest, turning, spacing)


def _floor(pull: Array, rise: Array, spacing: Array) -> Array:
    """(m,): the start from which a rising edge ends lowest, for ``pull`` and ``rise`` (m, q).

    With run = 1/s, the edge must start at max(pull + rise·run), and ends spacing/run above that.
    The end is convex in the run, and its derivative is the deciding rise less spacing/run².
    """

    def halve(i: Array, log_run: Array) -> Array:
        deciding = jnp.argmax(pull + rise * jnp.exp(log_run), axis=1, keepdims=True)
        too_flat = jnp.take_along_axis(rise, deciding, axis=1) > spacing * jnp.exp(-2 * log_run)
        return log_run + jnp.where(too_flat, -_FIRST_LOG_STEP, _FIRST_LOG_STEP) * 0.5**i

    log_run = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros((len(pull), 1)))
    start = (pull + rise * jnp.exp(log_run)).max(axis=1)
    return jnp.where(rise.max(axis=1) > 0, start, -jnp.inf)


def _rightwards(field: _Field, first: Array) -> _March:
    """March from this vertex with the least slopes that inputs moving to the right allow."""
    edges = len(field.floor)

    def goes_on(march: _March) -> Array:
        return ~march.turned & (march.vertex < edges)

    def add_edge(march: _March) -> _March:
        i = march.vertex
        start = jnp.maximum(march.heights[i], jnp.maximum(field.floor[i], field.lowest[i]))
        speed = start - field.pull[i]
        slope = jnp.where(speed > 0, field.rise[i] / speed, -jnp.inf).max()
        end = start + field.spacing * slope
        turned = end <= field.turning[i]
        end = jnp.where(turned, jnp.minimum(start, field.turning[i]), end)
        heights = jax.lax.dynamic_update_slice(march.heights, jnp.stack([start, end]), (i,))
        return _March(i + 1, heights, turned)

    outset = _March(first, jnp.full(edges + 1, -jnp.inf), jnp.array(False))
    return jax.lax.while_loop(goes_on, add_edge, outset)


def _leftwards(field: _Field, heights: Array) -> Array:
    """The heights (m + 1,), raised where an edge is too steep for inputs that move to the left.

    For a given end, the condition on an edge is quadratic in its start y, whose least value is the
    lower root of (end − y)·(y − pull) = spacing·rise.
    """

    def raise_start(end: Array, edge: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        start, pull, rise = edge
        discriminant = (end - pull) ** 2 - 4 * field.spacing * rise
        lower_root = (end + pull - jnp.sqrt(jnp.maximum(discriminant, 0))) / 2
        least = jnp.where((pull > start) & (rise <= 0), lower_root, -jnp.inf)
        start = jnp.where(end > -jnp.inf, jnp.maximum(start, least.max()), start)
        return start, start

    edges = (heights[:-1], field.pull, field.rise)
    _, starts = jax.lax.scan(raise_start, heights[-1], edges, reverse=True)
    return jnp.append(starts, heights[-1])
