"""Sets of errors at order 3 whose slices at each e₁ are convex, and how to fit one round points.

The errors that can be reached are far from convex, but their slices nearly are. A slice is a
polygon with fixed normals, and so is a row of heights, its support function. Sums and hulls of
polygons are then sums and maxima of rows. ``_proof/peak_slices.py`` has the same sets as tables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Knots are even in asinh(e₁/_EVEN): evenly spaced within the noise's reach, geometrically beyond.
_EVEN = 2.0
# The heights fall like a square root at the set's tip. Its last cells are cut into more, each this
# share of the last one's distance in angle. Without them the tip swells from step to step.
_TIP_CELLS, _TIP_KNOTS, _TIP_RATIO = 3, 9, 0.78


class Slices(NamedTuple):
    """The half e₁ ≥ 0 of a set that is its own mirror image.

    Attributes:
        knots: (n,), values of e₁ from 0 to where the set ends.
        heights: (n, K), the largest normal·(e₂, e₃) in each slice; linear between the knots.
        normals: (K, 2), a linear image of K evenly spaced directions.
    """

    knots: np.ndarray
    heights: np.ndarray
    normals: np.ndarray

    def whole(self) -> "Slices":
        """Both halves, from the lowest e₁ to the highest."""
        knots = np.r_[-self.knots[:0:-1], self.knots]
        return Slices(knots, np.r_[mirrored(self.heights[:0:-1]), self.heights], self.normals)

    def at(self, e1: np.ndarray) -> np.ndarray:
        """(m, K): the heights at e₁ ≥ 0, (m,). Beyond the last knot they are those at it."""
        index = np.interp(e1, self.knots, np.arange(len(self.knots)))
        cell = np.minimum(index.astype(int), len(self.knots) - 2)
        share = (index - cell)[:, None]
        return (1 - share) * self.heights[cell] + share * self.heights[cell + 1]

    def vertices(self) -> np.ndarray:
        """(n, K, 3): where each side of each slice meets the next."""
        (a, b), (c, d) = self.normals.T, np.roll(self.normals, -1, axis=0).T
        p, q = self.heights, np.roll(self.heights, -1, axis=1)
        determinant = a * d - b * c
        e1 = np.broadcast_to(self.knots[:, None], p.shape)
        return np.stack([e1, (p * d - q * b) / determinant, (q * a - p * c) / determinant], -1)

    def edge(self) -> np.ndarray:
        """(2·n·K, 3): the vertices of both halves."""
        half = self.vertices().reshape(-1, 3)
        return np.r_[half, -half]

    def size(self) -> np.ndarray:
        """(3,): the largest of each error."""
        return abs(self.vertices()).max(axis=(0, 1))

    def with_normals(self, normals: np.ndarray) -> "Slices":
        """A set that holds this one."""
        return Slices(self.knots, _support(self.vertices()[..., 1:], normals), normals)


class Image(NamedTuple):
    """Points whose hull, in each cell between two knots, holds a set.

    Attributes:
        e1: (m,), ascending from 0. Every knot that the set reaches is among them, exactly.
        heights: for a slice of the points, their heights (·, K).
    """

    e1: np.ndarray
    heights: Callable[[slice], np.ndarray]


def mirrored(heights: np.ndarray) -> np.ndarray:
    """The heights (…, K) of polygons that are turned by half a turn."""
    return np.roll(heights, heights.shape[-1] // 2, axis=-1)


def circle(sides: int) -> np.ndarray:
    """(K, 2): evenly spaced unit vectors, whose second half is exactly minus the first."""
    angles = 2 * np.pi * np.arange(sides // 2) / sides
    half = np.c_[np.cos(angles), np.sin(angles)]
    return np.r_[half, -half]


def round_normals(slices: Slices, sides: int) -> np.ndarray:
    """(K, 2): evenly spaced normals in the coordinates in which the slices are roundest.

    A polygon's excess over a curve grows with the length of its sides, so these should be alike.
    The normals are scaled so that the mean half width of the widest slice is 1.
    """
    vertices = slices.vertices()[..., 1:]
    edges = (vertices - np.roll(vertices, 1, axis=1)).reshape(-1, 2)
    axes = np.eye(2)
    for _ in range(10):  # The iteration gains about a digit in three rounds.
        lengths = np.linalg.norm(edges @ np.linalg.inv(axes).T, axis=1, keepdims=True)
        axes = np.linalg.cholesky((edges / (lengths + 1e-9 * lengths.max())).T @ edges)
    normals = circle(sides) @ np.linalg.inv(axes)
    return normals / _support(vertices, normals).mean(axis=1).max()


def spaced_knots(reach: float, cells: int) -> np.ndarray:
    """Knots from 0 to ``reach``. One is at e₁ = N = 1, where the set has a step at d = −1."""
    span = np.arcsinh(reach / _EVEN)
    # As the sine of an even angle, the knots crowd towards the tip.
    angles = np.linspace(0, np.pi / 2, cells + 1)
    if reach > 1.001:
        corner = np.arcsin(np.arcsinh(1 / _EVEN) / span)
        inner = int(np.clip(round(corner / angles[1]), 2, cells - _TIP_CELLS - 1))
        outer = np.linspace(corner, np.pi / 2, cells - inner + 1)
        angles = np.r_[np.linspace(0, corner, inner, endpoint=False), outer]
    tip = (np.pi / 2 - angles[-1 - _TIP_CELLS]) * _TIP_RATIO ** np.arange(1, _TIP_KNOTS + 1)
    angles = np.r_[angles[:-_TIP_CELLS], np.pi / 2 - tip]
    return np.r_[_EVEN * np.sinh(span * np.sin(angles)), reach]


def at_knots(image: Image, knots: np.ndarray) -> np.ndarray:
    """(n, K): the heights of the image's slices. Knots that it does not reach repeat its tip."""
    first = np.searchsorted(image.e1, np.minimum(knots, image.e1[-1]))
    last = np.searchsorted(image.e1, knots, "right")
    heights = np.array(
        [image.heights(slice(*at)).max(axis=0) for at in zip(first, last, strict=True)]
    )
    heights[0] = np.maximum(heights[0], mirrored(heights[0]))
    return heights


def enclosing(image: Image, knots: np.ndarray) -> np.ndarray:
    """(n, K): heights that hold the image between the knots too. It ends in the last cell."""
    heights = at_knots(image, knots)
    # The last slices are so small that raising them to hold the image would swell them.
    heights[-2:] = image.heights(slice(np.searchsorted(image.e1, knots[-2]), None)).max(axis=0)
    # Each ridge costs an excess at every step. Filling the notches beside it blunts it.
    share = ((knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2]))[:, None]
    heights[1:-1] = np.maximum(heights[1:-1], (1 - share) * heights[:-2] + share * heights[2:])
    return raised(heights, excess(image, knots, heights))


def holds(image: Image, knots: np.ndarray, heights: np.ndarray) -> bool:
    """Whether the heights (n, K) hold an image that ends before the last knot."""
    reached = knots <= image.e1[-1]
    at_the_knots = (at_knots(image, knots) <= heights)[reached].all()
    return bool(at_the_knots and not excess(image, knots, heights).any())


def excess(image: Image, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(n, K): how far the image sticks out in the two cells next to each knot, or 0."""
    first = np.searchsorted(image.e1, knots[:-1], "right")
    last = np.searchsorted(image.e1, knots[1:])
    found = np.zeros_like(heights)
    for i in np.flatnonzero(first < last):
        points = slice(first[i], last[i])
        share = (image.e1[points, None] - knots[i]) / (knots[i + 1] - knots[i])
        above = image.heights(points) - share * (heights[i + 1] - heights[i])
        found[i : i + 2] = np.maximum(found[i : i + 2], above.max(axis=0) - heights[i])
    return found


def raised(heights: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """(n, K): the heights of polygons that are higher by at least ``rise``, (n, K).

    A row that is no support function has vertices far outside its polygon. So rather than add the
    rise, the middle of each side is pushed out by it, and the hull is taken.
    """
    unit = circle(heights.shape[1])
    vertices = Slices(np.zeros(len(heights)), heights, unit).vertices()[..., 1:]
    middles = (vertices + np.roll(vertices, 1, axis=1)) / 2
    higher = np.maximum(heights, _support(middles + rise[..., None] * unit, unit))
    higher[0] = np.maximum(higher[0], mirrored(higher[0]))
    return higher


def _support(polygons: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(n, K): the heights of the hulls of points (n, m, 2). One at a time stays in the cache."""
    across = np.ascontiguousarray(normals.T)
    return np.array([(points @ across).max(axis=0) for points in polygons])
