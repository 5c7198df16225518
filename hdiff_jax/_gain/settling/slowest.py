"""The slowest solutions of a system with two states, from every start. They are the lower bound.

On the circle of ``circle``, a solution whose input depends on the angle alone keeps turning one
way. It either circles for ever, or comes to stay on a ray: at a zero of the turn, in a sliding
mode, or held there by the input. So cut the circle into cells, with a node at every ray and cusp.
The time φₖ to the origin from node k, at the size 1, is then the larger of

    −1/growth, for a way to stay there,    and    duration + shrink·φₖ₊₁, for an input in cell k.

Policy iteration solves this, once for each direction. Nothing is stepped through time, so there is
no chatter, and the endless turns next to the origin are a geometric series. If a full turn does not
shrink the state, or a ray does not, the system is unstable.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError

from . import cells, circle
from .circle import NUDGE
from .inclusion import Inclusion
from .run import RAY_ROWS, Run, UnstableError, on_ray

# A ray whose growth is below this share of the usual speed is at rest. Looking from beside the ray
# causes an error of a few times the nudge.
_AT_REST = 100 * NUDGE
# A turn that changes the size by less than this share cannot be told from a closed orbit.
_CLOSED = 1e-8
# Policy iteration ends in a few sweeps, when one gains less than this share of the time.
_MAX_SWEEPS, _SETTLED = 50, 1e-13
# The cells on both sides of a switch of the input are then cut into so many parts.
_SWITCH_PARTS = 32
# A run is written until this share of its time is left, or it has so many rows.
_TIME_LEFT, _MAX_ROWS = 1e-6, 100_000
# A run has a row in each even cell, and one whenever it has used this share of the time left.
_ROW_SHARE = 0.002
# An unstable run goes on for so many half turns.
_UNSTABLE_HALF_TURNS = 6


class Policy(NamedTuple):
    """The slowest solutions that turn in one ``direction``, 1 or −1.

    From node k they take ``times[k]``, and cross the next cell under the input ``choices[k]``;
    the choice −1 is to stay.
    """

    direction: int
    times: np.ndarray
    choices: np.ndarray


class Slowest:
    """The slowest solutions from the ``nodes``, among which are the ``starts``.

    Raises `UnstableError` if some solution does not reach the origin.
    """

    def __init__(self, inclusion: Inclusion, starts: tuple[float, ...] = ()) -> None:
        self.inclusion = inclusion
        self.cusps = circle.cusps(inclusion)
        self.rays = circle.rays(inclusion, self.cusps)
        special = circle.merged(self.rays, np.array(starts))
        self._solve(cells.nodes_for(inclusion, self.cusps, special))
        if len(inclusion.inputs) > 1:
            self._solve(self._finer_at_switches())

    def _finer_at_switches(self) -> np.ndarray:
        """The nodes, and more where the input switches, as it can do so at nodes only."""
        widths = np.diff(self.nodes, append=self.nodes[0] + 1)
        switches = np.zeros(len(widths), bool)
        for policy in self.policies:
            switches |= policy.choices != np.roll(policy.choices, 1)
        near = switches | np.roll(switches, 1) | np.roll(switches, -1) | np.roll(switches, -2)
        shares = np.arange(1, _SWITCH_PARTS) / _SWITCH_PARTS
        return circle.merged(
            self.nodes, (self.nodes[near, None] + widths[near, None] * shares).ravel()
        )

    def _solve(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
        self.stays = cells.stays(self.inclusion, nodes)
        self.moves = {way: cells.moves(self.inclusion, nodes, way) for way in (1, -1)}
        self._refuse_growing_ray()
        for direction in self.moves:
            self._refuse_growing_turn(direction)
        self.policies = [self._policy(direction) for direction in self.moves]
        self.times = np.maximum(*(policy.times for policy in self.policies))

    def node_at(self, t: float) -> int:
        """The node nearest to an angle."""
        return int(np.abs((self.nodes - t + 0.5) % 1 - 0.5).argmin())

    def _refuse_growing_ray(self) -> None:
        node = int(self.stays.growth.argmax())
        growth = self.stays.growth[node]
        rest = _AT_REST * np.abs(circle.flow(self.inclusion, self.nodes + NUDGE).growth).mean()
        if growth >= -rest:
            state = circle.unit_vectors(self.nodes[node]) * self.inclusion.scales
            on_ray(self.inclusion.dilation, state, growth * (growth > rest), self.stays.u[node])

    def _refuse_growing_turn(self, direction: int) -> None:
        shrink = self.moves[direction].shrink
        if not shrink.max(axis=1).all():
            return
        change = np.log(shrink.max(axis=1)).sum()
        if change > _CLOSED:
            policy = Policy(direction, np.ones(len(shrink)), shrink.argmax(axis=1))
            run = self._followed(policy, 0, _UNSTABLE_HALF_TURNS * len(shrink))
            cause = "under a disturbance that switches as it turns, " if run.u.any() else ""
            with np.errstate(over="ignore"):
                factor = np.exp(change / -self.inclusion.dilation.degree)
            effect = f"its homogeneous norm grows by the factor {factor:.6g} in each half turn"
            raise UnstableError(f"{cause}the state spirals outward: {effect}", run)
        if change > -_CLOSED:
            raise ConvergenceError(
                "neither stability nor instability can be shown: to within rounding, the slowest "
                "solution is a closed orbit. Change the gains, or lower the bound"
            )

    def _policy(self, direction: int) -> Policy:
        """Sweep backward round the circle, and sum the series of the choices that were made."""
        count = len(self.nodes)
        durations, shrinks = (x.tolist() for x in self.moves[direction])
        stays = (-1 / self.stays.growth).tolist()
        order = [(-direction * step) % count for step in range(1, count + 1)]
        times, choices = np.zeros(count), np.zeros(count, int)
        guess = 0.0  # of the time from node 0
        for _ in range(_MAX_SWEEPS):
            time, slope = guess, 1.0  # slope: the derivative of the time in the guess
            for k in order:
                options = [a + b * time for a, b in zip(durations[k], shrinks[k], strict=True)]
                time = max(stays[k], *options)
                choice = -1 if time == stays[k] else options.index(time)
                slope *= 0.0 if choice < 0 else shrinks[k][choice]
                times[k], choices[k] = time, choice
            if time - guess <= _SETTLED * time:
                break
            guess += (time - guess) / (1 - slope)
        return Policy(direction, times, choices)

    def run(self, node: int) -> Run:
        """The slowest solution from the state of size 1 at a node."""
        policy = max(self.policies, key=lambda policy: policy.times[node])
        return self._followed(policy, node)

    def _followed(self, policy: Policy, start: int, steps: float = np.inf) -> Run:
        """The solution from a node, to the origin or for so many ``steps``."""
        count, total = len(self.nodes), policy.times[start]
        durations, shrinks = self.moves[policy.direction]
        rows: list[tuple[float, int, float, np.ndarray]] = []  # time, place, size and input
        time, size, last = 0.0, 1.0, (-np.inf, -2, 0)  # the last row's time, choice and sector
        for step in itertools.count():
            # The place counts on past the half circle, where states and inputs change their sign.
            place = start + policy.direction * step
            half_turns, k = divmod(place, count)
            choice, left = policy.choices[k], size * policy.times[k]
            u = (-1) ** (half_turns % 2) * (
                self.stays.u[k] if choice < 0 else self.inclusion.inputs[choice]
            )
            if choice < 0:
                shares = np.linspace(0, 1, RAY_ROWS if left else 1)
                rows += [(time + left * share, place, size * (1 - share), u) for share in shares]
                break
            if left < _TIME_LEFT * total:
                rows.append((total, place, 0.0, u))
                break
            sector = half_turns * cells.EVEN_CELLS + int(self.nodes[k] * cells.EVEN_CELLS)
            if (choice, sector) != last[1:] or time - last[0] > _ROW_SHARE * left or step == steps:
                rows.append((time, place, size, u))
                last = time, choice, sector
            if step == steps or len(rows) == _MAX_ROWS:
                break
            time, size = time + size * durations[k, choice], size * shrinks[k, choice]
        t, places, sizes, inputs = map(np.array, zip(*rows, strict=True))
        return Run(t, self._states(places, sizes), inputs)

    def _states(self, places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        half_turns, nodes = np.divmod(places, len(self.nodes))
        units = circle.unit_vectors(self.nodes[nodes]) * (-1.0) ** half_turns[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            return self.inclusion.dilation.dilated(units * self.inclusion.scales, sizes)
