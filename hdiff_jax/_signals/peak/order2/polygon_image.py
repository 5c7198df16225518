"""The image of a polygon under the implicit step at order 2, for N = D = 1.

Points are complex numbers e₁ + i·e₂, and a set is a chain: its upper edge from left to right. With
the symbols of `unit_dynamics`, a step of length h has three stages:

1. The set coasts, which shears it: e₁ grows by h·e₂.
2. The lens of all that δ can add between two samples is added. Its edge is where δ switches once.
3. Each point moves back by every correction that the noise allows. For the innovation w that is
   h·(k₁⌈w⌋^p₁ + h·k₂⌈w⌋^p₂, k₂⌈w⌋^p₂), and it depends only on the miss e₁ + ν = w + correction₁.

Only the image's upper edge is needed. So each point of the edge takes the one push and the four
misses that can move it furthest out, which gives four curves, and the image is their envelope. It
is no enclosure: a margin covers its errors, and the checker has the last word.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.peak.ragged import ragged_indices
from hdiff_jax._signals.peak.unit_dynamics import LEAST_INNOVATION, UnitDynamics

from .polyline import crossings, envelope, simplified, size_of, thinned, union
from .stationary import log_stationary_innovation

# The correction is interpolated between so many innovations of each sign, about 1% apart. They
# reach so many times the set's width, since a long step can miss by far more than that width.
_TABLE_POINTS = 4000
_TABLE_REACH = 1e3

# Between two kinks, the correction is linear to within the step's margin over this.
_STRAIGHTNESS = 10
# An arc is drawn in turns of √margin over this. It is then off by margin/72 of its radius.
_ARC_FINENESS = 3
# The share of the step's margin that thinning an edge may cost.
_THINNING = 0.25

# The logarithm of a stationary innovation is kept in this range, from about 1e-14 to 1e12.
_LOG_RANGE = (-32, 27)

# At the edge of a set, the two corrections together are about this many times the inputs.
_INPUT_PER_SHARE = 4


class Slack(NamedTuple):
    """How far a step of compiled code may end from the exact one, in each of e₁ and e₂."""

    share: float  # of the correction
    offset: complex  # on top of that

    def box(self, corrections: np.ndarray) -> np.ndarray:
        """For each correction (…), the upper right corner of the errors that it may have."""
        return self.share * (abs(corrections.real) + 1j * abs(corrections.imag)) + self.offset

    def as_margin(self, h: float) -> float:
        """By about how much larger inputs move the error as far, in short steps of length h."""
        return _INPUT_PER_SHARE * self.share + 2 * (self.offset.real + self.offset.imag) / h


class _Predicted(NamedTuple):
    """The upper edge after the first two stages.

    Attributes:
        points: (m,).
        along, up: (m,), the direction that the edge had at each point before the shear.
    """

    points: np.ndarray
    along: np.ndarray
    up: np.ndarray


class PolygonMap:
    """One step, for sets of about this ``size``: their largest |e₁|, plus i times that of |e₂|.

    Args:
        margin: the share of its size by which a set grows while the error crosses it once.
        reset_edge: (2,), the upper edge of the errors that a moving start can leave.
        slack: the errors of compiled code, if the step is to allow for them.
    """

    def __init__(
        self,
        dynamics: UnitDynamics,
        margin: float,
        size: complex,
        reset_edge: np.ndarray | None = None,
        slack: Slack | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.size = size
        self.reset_edge = reset_edge
        self.slack = slack

        # One step gets the part of the margin by which it moves e₂ across the set. The rate of e₂
        # is taken as the mean of D and the correction at the set's right end.
        acceleration = (1 + dynamics.gains[1] * size.real ** self._powers[1]) / 2
        self.step_margin = margin * min(dynamics.h * acceleration / size.imag, 1)
        self._arc_turn = np.sqrt(margin) / _ARC_FINENESS

        w = np.geomspace(LEAST_INNOVATION, _TABLE_REACH * size.real, _TABLE_POINTS)
        self._misses, self._corrections = self._miss_and_correction(np.r_[-w[::-1], w])
        self._kinks = self._kinks_among(w)

    def image(self, chain: np.ndarray, share: float) -> np.ndarray:
        """The set after the step, with this ``share`` of the step's margin all round."""
        margin = share * self.step_margin
        noise = 1 + margin * self.size.real
        points, stationary = self._cut_at_kinks(self._predicted(chain, margin), noise)

        # The worst miss is at an end of the noise's range, or is stationary for the edge.
        low = points.real - noise
        high = points.real + noise
        inner = [np.clip(stationary, low, high), np.clip(-stationary, low, high)]
        misses = np.array([low, high, *inner])
        corrections = np.interp(misses, self._misses, self._corrections)
        curves = points - corrections

        # A segment whose stationary miss is out of range only repeats one of the first two curves.
        side = (misses >= high).astype(int) - (misses <= low)
        drawn = abs(side[:, :-1] + side[:, 1:]) < 2
        drawn[:2] = True
        if self.slack is None:
            return envelope(curves[:, :-1][drawn], curves[:, 1:][drawn])
        return _swept(curves, drawn, self.slack.box(corrections))

    def with_reset(self, chain: np.ndarray) -> np.ndarray:
        """The set, grown to hold what a moving start can leave, with the step's margin round it."""
        if self.reset_edge is None:
            return chain
        gap = self.step_margin * self.size
        outwards = np.array([-gap.real, gap.real])
        top = self.reset_edge + outwards + 1j * gap.imag
        # The flanks go down to e₂ = 0, which is inside the set.
        left_foot, right_foot = self.reset_edge.real + 2 * outwards
        return union(chain, np.r_[left_foot, top, right_foot])

    def tidied(self, chain: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The chain thinned, but for the indices ``seeds`` (k,), and joined to its mirror image."""
        chain = simplified(chain, _THINNING * self.step_margin * self.size, seeds)
        width = size_of(chain).real
        chain.real[[0, -1]] = -width, width
        lower_left_corner = -chain[-1].imag
        chain.imag[0] = max(chain[0].imag, lower_left_corner)
        return chain

    @property
    def _powers(self) -> tuple[float, float]:
        """p₁ and p₂."""
        d = self.dynamics.d
        return 1 / (1 - d), (1 + d) / (1 - d)

    def _miss_and_correction(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misses (m,) that leave the innovations (m,), and their complex corrections (m,)."""
        h = self.dynamics.h
        k1, k2 = self.dynamics.gains
        p1, p2 = self._powers
        first = k1 * np.sign(w) * abs(w) ** p1
        second = k2 * np.sign(w) * abs(w) ** p2
        correction = h * (first + (h + 1j) * second)
        return w + correction.real, correction

    def _kinks_among(self, w: np.ndarray) -> np.ndarray:
        """Misses of both signs between which the correction is as good as linear, for w > 0."""
        miss, correction = self._miss_and_correction(w)
        relative = correction.real / self.size.real + 1j * correction.imag / self.size.imag
        in_margins = relative / self.step_margin

        def error(i: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
            share = (miss[i] - miss[a]) / (miss[b] - miss[a])
            on_chord = (1 - share) * in_margins[a] + share * in_margins[b]
            return _STRAIGHTNESS * abs(on_chord - in_margins[i])

        kinks = miss[thinned(len(w), error)]
        return np.r_[-kinks, kinks]

    def _predicted(self, chain: np.ndarray, margin: float) -> _Predicted:
        """The first two stages, and a ``margin`` as a share of the set's size."""
        h = self.dynamics.h
        width, height = self.size.real, self.size.imag
        corners, along, up = self._corners_and_directions(chain)
        sheared = corners + h * corners.imag

        # The push that is furthest out across the edge: δ switches from −1 to 1 when this share of
        # the step is left.
        left = along / np.maximum(h * up, along)
        points = sheared + h * (h * (left**2 - 0.5) + 1j * (2 * left - 1))

        # The margin is along the normal in the coordinates in which the set's size is 1 + i.
        normal = -up * width + 1j * along * height
        normal *= margin / abs(normal)
        points = points + normal.real * width + 1j * normal.imag * height
        return _Predicted(points, along - h * up, up)

    def _corners_and_directions(
        self, chain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corners that the shear can put on top, and the edge's direction (along, up) after it.

        A convex corner stands for all directions between its two edges, and is repeated for them.
        """
        h = self.dynamics.h
        # Angles are measured with e₂ stretched so that the sheared set is as high as it is wide.
        aspect = (self.size.real + h * self.size.imag) / self.size.imag
        right_side = -1j
        edges = np.append(np.diff(chain), right_side)
        upper = np.arctan2(edges.imag * aspect, edges.real + h * edges.imag)

        # Go round clockwise, from the lower right corner on. Corner i lies between the angles i
        # and i + 1. Only what runs to the right can be on top, so the rest counts as upright.
        corners = np.r_[-chain, chain]
        angles = np.clip(np.r_[np.pi, upper + np.pi, upper], -np.pi / 2, np.pi / 2)
        first = np.argmax(angles < np.pi / 2) - 1
        last = np.flatnonzero(angles > -np.pi / 2)[-1]
        on_top = slice(first, last + 1)
        arriving = angles[:-1][on_top]
        turn = np.diff(angles)[on_top]  # negative at a convex corner

        # A slight turn takes its middle direction. Others take both ends, and if convex an arc.
        on_arc = np.maximum(-turn / self._arc_turn, 0).astype(int)
        count = np.where(abs(turn) < self._arc_turn, 1, 2 + on_arc)
        i, nth = ragged_indices(count)
        share = np.where(count[i] > 1, nth / np.maximum(count[i] - 1, 1), 0.5)
        direction = arriving[i] + turn[i] * share
        return corners[on_top][i], aspect * np.cos(direction), np.sin(direction)

    def _cut_at_kinks(self, predicted: _Predicted, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """More points (k,) on the edge, so that its pieces stay straight when they are corrected.

        Each comes with the miss (k,) that is stationary for its piece.
        """
        points, along, up = predicted
        d = self.dynamics.d
        logs = np.clip(log_stationary_innovation(self.dynamics, along, up), *_LOG_RANGE)
        # With this sign w changes it only by passing through 0, so the curves have no jumps.
        w = np.copysign(np.exp(logs), along if d <= 0 else up)
        stationary, _ = self._miss_and_correction(w)

        # The new points, as fractional indices of the old ones.
        old = np.arange(len(points))
        level = crossings(up, np.zeros(1))
        kinks = crossings(points.real, np.sort(np.r_[self._kinks - noise, self._kinks + noise]))
        new = np.sort(np.concatenate([old, level, kinks]))
        stationary = stationary[new.astype(int)]
        if d == -1:  # For a level edge, all innovations of one sign are stationary.
            stationary[np.searchsorted(new, level)] = np.inf
        return np.interp(new, old, points), stationary


def _swept(curves: np.ndarray, drawn: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """The upper edge that ``boxes`` (4, k) sweep along the ``drawn`` (4, k − 1) parts of curves.

    It is traced by their two upper corners, and by their top side where a curve has a crest.
    """
    left = curves - boxes.conj()
    right = curves + boxes
    heights = np.pad(right.imag, ((0, 0), (1, 1)), constant_values=-np.inf)
    crests = right.imag >= np.maximum(heights[:, :-2], heights[:, 2:])
    starts = np.r_[left[:, :-1][drawn], right[:, :-1][drawn], left[crests]]
    ends = np.r_[left[:, 1:][drawn], right[:, 1:][drawn], right[crests]]
    return envelope(starts, ends)
