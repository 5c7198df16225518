"""Fitting a sliced set (see `slices`) round the image of another.

Each stage of a step maps a set to a union of polytopes. Within one cell between two knots, a sliced
set is convex, so it holds that image if it holds the corners of the polytopes' parts in the cell.
The corners at the knots give the heights there. Those between the knots may still stick out, by an
*excess*, and the two knots of their cell are then raised by it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .slices import Slices, circle, mirrored, support

# Each enclosure has this much to spare for rounding errors: as a share of its reach in e₁, and in
# its heights, which are of order 1.
SPARE_REACH = 1e-10
SPARE_HEIGHT = 3e-7
# Heights are rounded to so many decimals before they are used, which halves a certificate's size.
DECIMALS = 8


class Corners(NamedTuple):
    """Points, or whole polygons, whose hull in each cell between two knots holds an image.

    Attributes:
        e1: (m,), ascending from 0. Every knot that the image reaches is among them, exactly.
        heights: gives the heights (·, K) of a range of them. It is a function so that they can be
            computed one cell at a time.
    """

    e1: np.ndarray
    heights: Callable[[slice], np.ndarray]


def with_spare(heights: np.ndarray) -> np.ndarray:
    """The heights (…, K) as they are stored: with room for rounding errors, and few decimals."""
    return (heights + SPARE_HEIGHT).round(DECIMALS)


def at_knots(image: Corners, knots: np.ndarray) -> np.ndarray:
    """(n, K): the heights of the image's slices. Knots (n,) beyond it repeat its tip."""
    firsts = np.searchsorted(image.e1, np.minimum(knots, image.e1[-1]))
    ends = np.searchsorted(image.e1, knots, "right")
    rows = [image.heights(slice(a, b)).max(axis=0) for a, b in zip(firsts, ends, strict=True)]
    return _symmetric_at_zero(np.array(rows))


def enclosing(image: Corners, knots: np.ndarray) -> np.ndarray:
    """(n, K): heights that hold the image between the knots (n,) too. It ends in the last cell."""
    heights = at_knots(image, knots)
    # The last two slices are so small that raising them would swell them. Both become the hull of
    # the whole last cell.
    last_cell = slice(np.searchsorted(image.e1, knots[-2]), None)
    heights[-2:] = image.heights(last_cell).max(axis=0)

    # Each ridge costs an excess at every step. Filling the notches beside it blunts it.
    share = ((knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2]))[:, None]
    between_neighbours = (1 - share) * heights[:-2] + share * heights[2:]
    heights[1:-1] = np.maximum(heights[1:-1], between_neighbours)
    return raised(heights, excess(image, knots, heights))


def holds(image: Corners, knots: np.ndarray, heights: np.ndarray) -> bool:
    """Whether the heights (n, K) hold an image that ends before the last of the knots (n,)."""
    reached = knots <= image.e1[-1]
    at_the_knots = (at_knots(image, knots) <= heights)[reached].all()
    return bool(at_the_knots and not excess(image, knots, heights).any())


def excess(image: Corners, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(n, K): how far the image exceeds the heights (n, K) in the two cells at each knot, or 0."""
    firsts = np.searchsorted(image.e1, knots[:-1], "right")
    ends = np.searchsorted(image.e1, knots[1:])
    found = np.zeros_like(heights)
    for i in np.flatnonzero(firsts < ends):
        in_cell = slice(firsts[i], ends[i])
        share = (image.e1[in_cell, None] - knots[i]) / (knots[i + 1] - knots[i])
        less_slope = image.heights(in_cell) - share * (heights[i + 1] - heights[i])
        found[i : i + 2] = np.maximum(found[i : i + 2], less_slope.max(axis=0) - heights[i])
    return found


def raised(heights: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """(n, K): the heights of polygons that are higher by at least ``rise``, (n, K).

    A row that is no support function has vertices far outside its polygon. So rather than add the
    rise, the middle of each side is pushed out by it, and the hull is taken. That is done in the
    coordinates in which the normals are evenly spaced, where the heights are the same.
    """
    normals = circle(heights.shape[1])
    any_knots = np.zeros(len(heights))
    vertices = Slices(any_knots, heights, normals).vertices()[..., 1:]
    middles = (vertices + np.roll(vertices, 1, axis=1)) / 2
    pushed_out = support(middles + rise[..., None] * normals, normals)
    return _symmetric_at_zero(np.maximum(heights, pushed_out))


def _symmetric_at_zero(heights: np.ndarray) -> np.ndarray:
    """The heights (n, K), raised in place so that the slice at e₁ = 0 is its own mirror image."""
    heights[0] = np.maximum(heights[0], mirrored(heights[0]))
    return heights
