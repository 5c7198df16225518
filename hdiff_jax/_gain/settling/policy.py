"""The slowest way round the circle in one direction, and the run that takes it.

At each node k of the circle a solution either stays, or crosses the next cell under some input;
``crossings`` gives the numbers of both. The longest time φₖ to the origin from there, at the
size 1, is the largest of

    −1/growth, for staying,    and    duration + size_ratio·φₖ₊₁, for each input.

A *policy* makes that choice at every node. The equations close in a ring, and policy iteration
solves them: guess φ₀, and sweep backward round the ring to get a new φ₀. For the choices that were
made, this is an affine function of the guess, whose fixed point is the next guess. That sums the
endless turns next to the origin as a geometric series, and nothing is stepped through time.
"""

import itertools
from typing import NamedTuple

import numpy as np

from . import circle
from .crossings import EVEN_CELLS, Crossings, Stays
from .inclusion import Inclusion
from .settling_run import RAY_ROWS, SettlingRun

# In a policy, this stands for staying at the node. Any other choice is the number of an input.
STAY = -1

# Policy iteration ends when a sweep changes the guess by less than this share, which is rounding.
_SETTLED = 1e-13
# It takes a few sweeps, so this is only a safeguard. No sweep overstates a time.
_MAX_SWEEPS = 50
# A spiral never ends. It is written until this share of its time is left, and then jumps to 0.
_TIME_LEFT = 1e-6
# A weakly damped one is cut off before that, at some megabytes of CSV.
_MAX_ROWS = 100_000
# Where the angle is slow, a run gets a row whenever it has used this share of the time left.
_ROW_SHARE = 0.002


class Ring(NamedTuple):
    """All that a solution can do at the sorted ``nodes`` while it turns in one ``direction``."""

    inclusion: Inclusion
    nodes: np.ndarray
    direction: int  # 1 or −1
    crossings: Crossings
    stays: Stays


class Policy(NamedTuple):
    """A choice at each node of a ring, and the time to the origin that follows at the size 1."""

    ring: Ring
    times: np.ndarray  # (nodes,)
    choices: np.ndarray  # (nodes,)


def slowest_policy(ring: Ring) -> Policy:
    """Policy iteration, for a ring on which every stay and every full turn shrinks the state."""
    count = len(ring.nodes)
    # Each node depends on the one before, and in such a loop lists are faster than arrays.
    durations = ring.crossings.duration.tolist()
    size_ratios = ring.crossings.size_ratio.tolist()
    stay_times = (-1 / ring.stays.growth).tolist()
    backward = [(-ring.direction * step) % count for step in range(1, count + 1)]  # ends at node 0

    times = np.zeros(count)
    choices = np.zeros(count, int)
    guess = 0.0
    for _ in range(_MAX_SWEEPS):
        time = guess
        slope = 1.0  # the derivative of the time in the guess
        for node in backward:
            ways = zip(durations[node], size_ratios[node], strict=True)
            crossing_times = [duration + ratio * time for duration, ratio in ways]
            time = max(stay_times[node], *crossing_times)
            if time == stay_times[node]:
                choice = STAY
                slope = 0.0
            else:
                choice = crossing_times.index(time)
                slope *= size_ratios[node][choice]
            times[node] = time
            choices[node] = choice
        if time - guess <= _SETTLED * time:
            break
        guess += (time - guess) / (1 - slope)
    return Policy(ring, times, choices)


class _RunRow(NamedTuple):
    """A row of a run. Its ``place`` is the number of a node, counted on past the half circle."""

    time: float
    place: int
    size: float
    u: np.ndarray


def followed(policy: Policy, start: int, cells: int | None = None) -> SettlingRun:
    """The run from the size 1 at the node ``start``, to the origin or across so many ``cells``."""
    ring = policy.ring
    total_time = policy.times[start]
    rows: list[_RunRow] = []
    written_stretch = None
    time = 0.0
    size = 1.0
    for crossed in itertools.count():
        place = start + ring.direction * crossed
        half_turns, node = divmod(place, len(ring.nodes))
        choice = policy.choices[node]
        time_left = size * policy.times[node]
        # On every other half turn, states and inputs are the negatives of those at the nodes.
        sign = (-1) ** (half_turns % 2)
        if choice == STAY:
            u = sign * ring.stays.u[node]
            for share in np.linspace(0, 1, RAY_ROWS if time_left else 1):
                rows.append(_RunRow(time + time_left * share, place, size * (1 - share), u))
            break
        u = sign * ring.inclusion.choices[choice]
        if time_left < _TIME_LEFT * total_time:
            rows.append(_RunRow(total_time, place, 0.0, u))
            break

        # Most cells are tiny. One row stands for a stretch of them: one input, in one even cell.
        even_cell = half_turns * EVEN_CELLS + int(ring.nodes[node] * EVEN_CELLS)
        stretch = choice, even_cell
        is_last = crossed == cells
        if stretch != written_stretch or is_last or time - rows[-1].time > _ROW_SHARE * time_left:
            rows.append(_RunRow(time, place, size, u))
            written_stretch = stretch
        if is_last or len(rows) == _MAX_ROWS:
            break
        time = time + size * ring.crossings.duration[node, choice]
        size = size * ring.crossings.size_ratio[node, choice]
    return _as_run(ring, rows)


def _as_run(ring: Ring, rows: list[_RunRow]) -> SettlingRun:
    times, places, sizes, inputs = map(np.array, zip(*rows, strict=True))
    half_turns, nodes = np.divmod(places, len(ring.nodes))
    units = circle.unit_vectors(ring.nodes[nodes]) * (-1.0) ** half_turns[:, None]
    with np.errstate(over="ignore", invalid="ignore"):  # An unstable run may overflow.
        states = ring.inclusion.dilation.dilated(units * ring.inclusion.scales, sizes)
    return SettlingRun(times, states, inputs)
