"""Sets of errors at order 3 whose slices at each e₁ are convex.

The errors that can be reached are far from convex, but their slices in (e₂, e₃) nearly are. A slice
is a polygon with K fixed *normals*, and so is a row of K *heights*, its support function. Sums and
hulls of polygons are then sums and maxima of rows. A set has a row at each of its *knots* in e₁,
and is linear in the *cells* between them. A `SlicedCertificate` stores them as `SlicedSet`.
"""

from typing import NamedTuple

import numpy as np

# Knots are even in asinh(e₁/_EVEN): evenly spaced within the noise's reach, geometrically beyond.
_EVEN = 2.0
# A set that reaches beyond this gets a knot at e₁ = N = 1, where it has a step at d = −1. So many
# cells at least lie within it.
_BEYOND_NOISE = 1.001
_FEWEST_INNER_CELLS = 2
# The heights fall like a square root at the set's tip. So its last cells are replaced by more
# knots, each this share of the last one's angle from the tip. Otherwise it swells at each step.
_TIP_CELLS = 3
_TIP_KNOTS = 9
_TIP_RATIO = 0.78

# The iteration for the roundest coordinates gains about a digit in three rounds.
_ROUNDING_ROUNDS = 10
# It divides by the length of each side, plus this share of the longest, since sides can vanish.
_SHORTEST_SIDE = 1e-9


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

    @property
    def reach(self) -> float:
        """The largest e₁."""
        return self.knots[-1]

    def whole(self) -> "Slices":
        """Both halves, from the lowest e₁ to the highest."""
        knots = np.r_[-self.knots[:0:-1], self.knots]
        heights = np.r_[mirrored(self.heights[:0:-1]), self.heights]
        return Slices(knots, heights, self.normals)

    def at(self, e1: np.ndarray) -> np.ndarray:
        """(m, K): the heights at e₁ ≥ 0, (m,). Beyond the last knot they are those at it."""
        index = np.interp(e1, self.knots, np.arange(len(self.knots)))
        cell = np.minimum(index.astype(int), len(self.knots) - 2)
        share = (index - cell)[:, None]
        return (1 - share) * self.heights[cell] + share * self.heights[cell + 1]

    def vertices(self) -> np.ndarray:
        """(n, K, 3): where each side of each slice meets the next."""
        # Cramer's rule for a·e₂ + b·e₃ = p and c·e₂ + d·e₃ = q.
        a, b = self.normals.T
        c, d = np.roll(self.normals, -1, axis=0).T
        p = self.heights
        q = np.roll(self.heights, -1, axis=1)
        determinant = a * d - b * c
        e1 = np.broadcast_to(self.knots[:, None], p.shape)
        e2 = (p * d - q * b) / determinant
        e3 = (q * a - p * c) / determinant
        return np.stack([e1, e2, e3], axis=-1)

    def edge(self) -> np.ndarray:
        """(2·n·K, 3): the vertices of both halves."""
        half = self.vertices().reshape(-1, 3)
        return np.r_[half, -half]

    def size(self) -> np.ndarray:
        """(3,): the largest of each error."""
        return abs(self.vertices()).max(axis=(0, 1))

    def motion_time(self) -> float:
        """How long the largest acceleration error takes to build up the largest speed error."""
        _, speed, acceleration = self.size()
        return float(speed / acceleration)

    def with_round_normals(self, sides: int) -> "Slices":
        """A set that holds this one, with so many normals that suit its shape.

        A polygon's excess over a curve grows with the length of its sides, so these should be
        alike. So the normals are evenly spaced in the coordinates in which the slices are roundest.
        They are scaled so that the mean half width of the widest slice is 1.
        """
        polygons = self.vertices()[..., 1:]
        normals = circle(sides) @ np.linalg.inv(_roundest_axes(polygons))
        normals = normals / support(polygons, normals).mean(axis=1).max()
        return Slices(self.knots, support(polygons, normals), normals)


def mirrored(heights: np.ndarray) -> np.ndarray:
    """The heights (…, K) of polygons that are turned by half a turn."""
    return np.roll(heights, heights.shape[-1] // 2, axis=-1)


def circle(sides: int) -> np.ndarray:
    """(K, 2): evenly spaced unit vectors, whose second half is exactly minus the first."""
    angles = 2 * np.pi * np.arange(sides // 2) / sides
    half = np.c_[np.cos(angles), np.sin(angles)]
    return np.r_[half, -half]


def support(polygons: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(n, K): the heights of the hulls of points (n, m, 2), along the normals (K, 2)."""
    across = np.ascontiguousarray(normals.T)
    # One polygon at a time stays in the cache.
    return np.array([(points @ across).max(axis=0) for points in polygons])


def spaced_knots(reach: float, cells: int) -> np.ndarray:
    """Knots from 0 to ``reach``, for so many cells and a few more at the tip.

    They are e₁ = _EVEN·sinh(span·sin(angle)), for angles from 0 to π/2 that are about evenly
    spaced. The sine crowds them towards the tip.
    """
    span = np.arcsinh(reach / _EVEN)
    angles = np.linspace(0, np.pi / 2, cells + 1)
    if reach > _BEYOND_NOISE:
        at_noise = np.arcsin(np.arcsinh(1 / _EVEN) / span)
        most_inner = cells - _TIP_CELLS - 1
        inner = int(np.clip(round(at_noise / angles[1]), _FEWEST_INNER_CELLS, most_inner))
        within = np.linspace(0, at_noise, inner, endpoint=False)
        beyond = np.linspace(at_noise, np.pi / 2, cells - inner + 1)
        angles = np.r_[within, beyond]
    body = angles[:-_TIP_CELLS]
    from_tip = (np.pi / 2 - body[-1]) * _TIP_RATIO ** np.arange(1, _TIP_KNOTS + 1)
    angles = np.r_[body, np.pi / 2 - from_tip]
    return np.r_[_EVEN * np.sinh(span * np.sin(angles)), reach]


def _roundest_axes(polygons: np.ndarray) -> np.ndarray:
    """(2, 2): as columns, axes in which the sides of polygons (n, K, 2) favour no direction.

    They are the fixed point of axes·axesᵀ = Σ side·sideᵀ/|side|, with |side| measured along them.
    """
    sides = (polygons - np.roll(polygons, 1, axis=1)).reshape(-1, 2)
    axes = np.eye(2)
    for _ in range(_ROUNDING_ROUNDS):
        lengths = np.linalg.norm(sides @ np.linalg.inv(axes).T, axis=1, keepdims=True)
        directions = sides / (lengths + _SHORTEST_SIDE * lengths.max())
        axes = np.linalg.cholesky(directions.T @ sides)
    return axes
