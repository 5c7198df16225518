"""An invariant set of the implicit step at order 2: map a polygon until its image lies inside.

Points are complex numbers e₁ + i·e₂, and a set is its upper edge from left to right. A step shears
the set, adds the lens that δ spans between two samples, and subtracts a correction that depends
only on the miss ρ = e₁ + ν of that prediction. With a moving start the set must also hold the
secant's errors, and in compiled code a step may be off by a `Slack`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .polyline import crossings, envelope, extent, simplified, spread, thinned

# Shares of a step's margin: what a finished set has to spare, what is added where it has less,
# and what thinning its edge may cost.
_SPARE, _PATCH, _THINNING = 0.35, 0.8, 0.25

# Steps between two looks at how far the set still moves.
_WINDOW = 8

# At the edge of a set, the two corrections together are about this many times the inputs.
_INPUT_PER_SHARE = 4


class Slack(NamedTuple):
    """How far a computed step may end from the exact one, in each of e₁ and e₂."""

    share: float  # of the correction
    offset: complex  # on top of that

    def box(self, corrections: np.ndarray) -> np.ndarray:
        """For each correction, the upper right corner of the errors that it may have."""
        return self.share * (abs(corrections.real) + 1j * abs(corrections.imag)) + self.offset

    def as_margin(self, h: float) -> float:
        """By about how much larger inputs move the error as far, in short steps of length h."""
        return _INPUT_PER_SHARE * self.share + 2 * (self.offset.real + self.offset.imag) / h


class PolygonMap:
    """One step of length h, for sets of about this ``size``, with a relative ``margin``.

    ``held`` (2,) is the upper edge of the errors that a start may leave.
    """

    def __init__(
        self,
        d: float,
        gains: Any,
        h: float,
        margin: float,
        size: complex,
        held: np.ndarray | None = None,
        slack: Slack | None = None,
    ) -> None:
        self.d, self.gains, self.h, self.size = d, gains, h, size
        self.held, self.slack = held, slack
        # A step adds this share of the size all round: less, the less it moves the error.
        acceleration = (1 + gains[1] * size.real ** ((1 + d) / (1 - d))) / 2
        self.margin = margin * min(h * acceleration / size.imag, 1)
        # An arc that is drawn in turns of this angle is off by a small part of the margin.
        self.fan = np.sqrt(margin) / 3
        w = np.geomspace(1e-14, 1e3 * size.real, 4000)
        self.table = self.law(np.r_[-w[::-1], w])
        miss, correction = self.law(w)
        correction = (correction.real / size.real + 1j * correction.imag / size.imag) / self.margin

        def error(i: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
            along = (miss[i] - miss[a]) / (miss[b] - miss[a])
            return 10 * abs((1 - along) * correction[a] + along * correction[b] - correction[i])

        # Between these misses the correction is as good as linear.
        knots = miss[thinned(len(w), error, [0])]
        self.knots = np.r_[-knots, knots]

    def law(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The miss that leaves the innovation w, and its correction."""
        pull = self.gains[0] * np.sign(w) * abs(w) ** (1 / (1 - self.d))
        push = self.gains[1] * np.sign(w) * abs(w) ** ((1 + self.d) / (1 - self.d))
        correction = self.h * (pull + (self.h + 1j) * push)
        return w + correction.real, correction

    def _predicted(self, chain: np.ndarray, margin: float) -> tuple[np.ndarray, ...]:
        """The upper edge before the correction, and the directions of the edges it came from."""
        h, width, height = self.h, self.size.real, self.size.imag
        edge, aspect = np.append(np.diff(chain), -1j), (width + h * height) / height
        angle = np.arctan2(edge.imag * aspect, edge.real + h * edge.imag)
        # Clockwise, from the lower edge on. Only what runs to the right can be on top.
        angle = np.clip(np.r_[np.pi, angle + np.pi, angle], -np.pi / 2, np.pi / 2)
        top = slice(np.argmax(angle < np.pi / 2) - 1, np.flatnonzero(angle > -np.pi / 2)[-1] + 1)
        corner, before, turn = np.r_[-chain, chain][top], angle[:-1][top], np.diff(angle)[top]
        # A convex corner stands for all the directions between its two edges.
        count = np.where(abs(turn) < self.fan, 1, 2 + np.maximum(-turn / self.fan, 0).astype(int))
        i, j = spread(count)
        angle = before[i] + turn[i] * np.where(count[i] > 1, j / np.maximum(count[i] - 1, 1), 0.5)
        along, up = aspect * np.cos(angle), np.sin(angle)
        # δ switches from -1 to 1 when this share of the step is left.
        left = along / np.maximum(h * up, along)
        normal = -up * width + 1j * along * height
        normal *= margin / abs(normal)
        points = corner[i] + h * corner[i].imag + h * (h * (left**2 - 0.5) + 1j * (2 * left - 1))
        return points + normal.real * width + 1j * normal.imag * height, along - h * up, up

    def image(self, chain: np.ndarray, share: float) -> np.ndarray:
        """The set after the step, with a share of the margin."""
        d, noise = self.d, 1 + share * self.margin * self.size.real
        points, along, up = self._predicted(chain, share * self.margin)
        # The worst innovation is at an end of the noise's range, or is stationary for the edge.
        ratio = abs(along) * self.gains[1] * (1 + d) / (abs(up) * self.gains[0] + 1e-300) + 1e-300
        w = np.exp(np.clip(np.log(ratio) * (1 - d) / (-d or 1e-9), -32, 27))
        inner = self.law(np.copysign(w, along if d <= 0 else up))[0]
        index, level = np.arange(len(points)), crossings(up, np.zeros(1))
        kinks = crossings(points.real, np.sort(np.r_[self.knots - noise, self.knots + noise]))
        at = np.sort(np.concatenate([index, level, kinks]))
        points, inner = np.interp(at, index, points), inner[at.astype(int)]
        if d == -1:  # For a level edge, all innovations of one sign are stationary.
            inner[np.searchsorted(at, level)] = np.inf
        low, high = points.real - noise, points.real + noise
        miss = np.array([low, high, np.clip(inner, low, high), np.clip(-inner, low, high)])
        corrections = np.interp(miss, *self.table)
        curves = points - corrections
        # A stationary innovation that is out of reach only repeats one of the first two curves.
        side = (miss >= high).astype(int) - (miss <= low)
        new = abs(side[:, :-1] + side[:, 1:]) < 2
        new[:2] = True
        if self.slack is None:
            return envelope(curves[:, :-1][new], curves[:, 1:][new])
        return _swept(curves, new, self.slack.box(corrections))

    def holding(self, chain: np.ndarray) -> np.ndarray:
        """The set, grown to hold what a start may leave, with the whole margin around that."""
        if self.held is None:
            return chain
        gap = self.margin * self.size
        outwards = np.array([-gap.real, gap.real])
        top = self.held + outwards + 1j * gap.imag
        # The flanks go down to e₂ = 0, which is inside the set.
        feet = self.held.real + 2 * outwards
        return _union(chain, np.r_[feet[0], top, feet[1]])

    def tidy(self, chain: np.ndarray, seeds: Any) -> np.ndarray:
        """Thin an edge, and make it reach as far to the left as to the right."""
        chain = simplified(chain, _THINNING * self.margin * self.size, seeds)
        chain.real[[0, -1]] = np.array([-1, 1]) * extent(chain).real
        chain.imag[0] = max(chain[0].imag, -chain[-1].imag)
        return chain


def settled(make_step: Callable[[complex], PolygonMap], chain: np.ndarray) -> Iterator[np.ndarray]:
    """The images of a set, until they move by less than the margin of a step."""
    step = make_step(extent(chain))
    while True:
        earlier = chain
        for _ in range(_WINDOW):
            chain = step.holding(step.image(chain, 1))
            # The seeds only save passes.
            yield (chain := step.tidy(chain, np.arange(0, chain.imag.argmax(), 48)))
            size = extent(chain)
            if max(abs(size.real / step.size.real - 1), abs(size.imag / step.size.imag - 1)) > 0.1:
                step = make_step(size)
        drift = np.trapezoid(abs(_height(earlier, chain) - chain.imag), chain.real)
        if drift < _WINDOW * step.margin * size.real * size.imag:
            return


def closed(step: PolygonMap, chain: np.ndarray) -> Iterator[np.ndarray]:
    """A set, raised wherever its image comes too near its edge, until that happens nowhere."""
    share = _PATCH
    seen: set[int] = set()
    while True:
        yield chain
        # Where an envelope cuts across a notch, patches can undo each other. Larger ones fill it.
        if (key := hash(chain.tobytes())) in seen:
            share, seen = 2 * share, set()
        seen.add(key)
        image = step.image(chain, _SPARE)
        beyond = (image.imag > _height(chain, image)) | (abs(image.real) > chain[-1].real)
        failed = np.zeros(len(chain) + 1, bool)
        failed[np.searchsorted(chain.real, image.real[beyond])] = True
        pierced = (_height(image, chain) > chain.imag) & (chain.real >= image[0].real)
        pierced &= chain.real <= image[-1].real
        failed |= np.append(pierced, False) | np.append(False, pierced)
        if not failed.any():
            return
        image = step.image(chain, share)
        union = _union(image, chain)
        stays = ~(failed[:-1] | failed[1:])
        patch = failed[np.searchsorted(chain.real, union.real)]
        patch |= failed[np.searchsorted(chain.real, union.real, "right")]
        points = np.r_[chain[stays], union[patch]]
        order = np.argsort(points.real, kind="stable")
        chain = step.tidy(points[order], np.flatnonzero(order < stays.sum()))


def _swept(curves: np.ndarray, drawn: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """The upper edge that boxes sweep along the ``drawn`` segments of ``curves`` (count, points).

    It is traced by their two upper corners, and by their top side where a curve has a crest.
    """
    left, right = curves - boxes.conj(), curves + boxes
    heights = np.pad(right.imag, ((0, 0), (1, 1)), constant_values=-np.inf)
    crests = right.imag >= np.maximum(heights[:, :-2], heights[:, 2:])
    starts = np.r_[left[:, :-1][drawn], right[:, :-1][drawn], left[crests]]
    return envelope(starts, np.r_[left[:, 1:][drawn], right[:, 1:][drawn], right[crests]])


def _union(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return envelope(np.r_[one[:-1], other[:-1]], np.r_[one[1:], other[1:]])


def _height(chain: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.interp(points.real, chain.real, chain.imag)
