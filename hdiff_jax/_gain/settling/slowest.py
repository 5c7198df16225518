"""The slowest solutions of a system with two states, from every start. They are the lower bound.

On the circle of ``circle``, a solution whose input depends on the angle alone keeps turning one
way. It either circles for ever, or comes to stay on a ray: at a zero of the turn, in a sliding
mode, or held there by the input. So the circle is cut into cells, with a node at every ray and
cusp, and ``policy`` finds the slowest way round in each direction. Unlike a simulation this has no
chatter, and misses no start.

If a stay on some ray does not shrink the state, or some half turn does not, the system is unstable.
"""

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError

from . import circle
from .circle import NUDGE
from .crossings import Stays, crossings_from, nodes_for, stays_at
from .inclusion import Inclusion
from .policy import Policy, Ring, followed, slowest_policy
from .settling_run import SettlingRun, UnstableError, unstable_ray

# A ray whose growth is below this share of the mean on the circle is at rest. Looking from beside
# the ray causes an error of a few times the nudge.
_AT_REST = 100 * NUDGE
# A half turn that changes the size by less than this share cannot be told from a closed orbit.
_CLOSED = 1e-8
# The cells next to a switch of the input are cut into so many parts, to place the switch better.
_SWITCH_PARTS = 32
# An unstable run goes on for so many half turns: enough to show the spiral in a picture.
_UNSTABLE_HALF_TURNS = 6


class Slowest:
    """The slowest solutions from all nodes, among which are the angles ``starts``.

    Attributes:
        cusps, rays: the special angles, as in ``circle``.
        nodes: sorted angles, shaped (nodes,).
        times: the longest time to the origin from the size 1 at each node, shaped (nodes,).

    Raises:
        UnstableError: some solution does not reach the origin.
    """

    def __init__(self, inclusion: Inclusion, starts: tuple[float, ...] = ()) -> None:
        self.cusps = circle.cusps(inclusion)
        self.rays = circle.rays(inclusion, self.cusps)
        nodes = nodes_for(inclusion, self.cusps, circle.merged(self.rays, np.array(starts)))
        policies = _policies(inclusion, nodes)
        if len(inclusion.choices) > 1:
            nodes = _finer_at_switches(nodes, policies)
            policies = _policies(inclusion, nodes)
        self.nodes = nodes
        self.times = np.maximum(*(policy.times for policy in policies))
        self._policies = policies

    def node_at(self, angle: float) -> int:
        """The number of the node that is nearest to an angle."""
        distances = np.abs((self.nodes - angle + 0.5) % 1 - 0.5)
        return int(distances.argmin())

    def run(self, node: int) -> SettlingRun:
        """The slowest solution from the state of size 1 at a node."""
        slower = max(self._policies, key=lambda policy: policy.times[node])
        return followed(slower, node)


def _policies(inclusion: Inclusion, nodes: np.ndarray) -> list[Policy]:
    """The slowest policy in each direction, unless the system is unstable."""
    stays = stays_at(inclusion, nodes)
    rings = [
        Ring(inclusion, nodes, direction, crossings_from(inclusion, nodes, direction), stays)
        for direction in (1, -1)
    ]
    _refuse_growing_ray(inclusion, nodes, stays)
    for ring in rings:
        _refuse_growing_turn(ring)
    return [slowest_policy(ring) for ring in rings]


def _finer_at_switches(nodes: np.ndarray, policies: list[Policy]) -> np.ndarray:
    """The nodes, and more where a policy changes its input, as it can do so at nodes only."""
    switches = np.zeros(len(nodes), bool)
    for policy in policies:
        switches |= policy.choices != np.roll(policy.choices, 1)
    # Two cells on each side of such a node.
    is_near = switches | np.roll(switches, 1) | np.roll(switches, -1) | np.roll(switches, -2)
    shares = np.arange(1, _SWITCH_PARTS) / _SWITCH_PARTS
    inner_nodes = nodes[is_near, None] + circle.widths(nodes)[is_near, None] * shares
    return circle.merged(nodes, inner_nodes.ravel())


def _refuse_growing_ray(inclusion: Inclusion, nodes: np.ndarray, stays: Stays) -> None:
    """Raise if the state can stay at some node without shrinking."""
    node = int(stays.growth.argmax())
    growth = stays.growth[node]
    negligible = _AT_REST * np.abs(circle.flow(inclusion, nodes + NUDGE).growth).mean()
    if growth >= -negligible:
        state = circle.unit_vectors(nodes[node]) * inclusion.scales
        shown_growth = growth if growth > negligible else 0.0
        raise unstable_ray(inclusion.dilation, state, shown_growth, stays.u[node])


def _refuse_growing_turn(ring: Ring) -> None:
    """Raise if the state can go round the half circle without shrinking."""
    size_ratios = ring.crossings.size_ratio
    largest_ratios = size_ratios.max(axis=1)
    if not largest_ratios.all():
        return  # Some cell cannot be crossed in this direction.
    log_ratio = np.log(largest_ratios).sum()
    if log_ratio > _CLOSED:
        count = len(ring.nodes)
        # It has no time to the origin. The ones only set the spacing of the run's rows.
        growing = Policy(ring, times=np.ones(count), choices=size_ratios.argmax(axis=1))
        run = followed(growing, 0, _UNSTABLE_HALF_TURNS * count)
        with np.errstate(over="ignore"):
            factor = np.exp(log_ratio / -ring.inclusion.dilation.degree)
        cause = "under a disturbance that switches as it turns, " if run.u.any() else ""
        effect = f"its homogeneous norm grows by the factor {factor:.6g} in each half turn"
        raise UnstableError(f"{cause}the state spirals outward: {effect}", run)
    if log_ratio > -_CLOSED:
        raise ConvergenceError(
            "neither stability nor instability can be shown: to within rounding, the slowest "
            "solution is a closed orbit. Change the gains, or lower the bound"
        )
