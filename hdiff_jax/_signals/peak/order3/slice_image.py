"""The image of a sliced set (see `slices`) under the implicit step at order 3, for N = D = 1.

The step has three stages: the set coasts, the lens of all that δ can add is added, and each slice
is moved by every correction that the noise allows there. Each stage maps a sliced set to a union of
polytopes. Their corners are listed, and a new sliced set is fitted round them. A certificate holds
the set after each stage, so that the checker can prove one inclusion at a time.
`unit_dynamics` defines the words for the step.
"""

import numpy as np

from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics, coasting

from .enclosure import SPARE_HEIGHT, SPARE_REACH, Corners, at_knots, enclosing, holds, with_spare
from .input_effects import correction_moves, curve_pieces, lens_moves, lens_slices
from .slice_moves import SliceMoves, interval_crossings, moved, reach_after
from .slices import Slices, spaced_knots

# The curve of the corrections is straight to this over the square of the cells. The slack of a
# piece is of second order in its length, as a cell's excess is in its own, so the two keep pace.
_CURVE_TOLERANCE = 5


class SliceMap:
    """The step for sets with these normals (K, 2) and so many cells, and misses up to a limit.

    With ``outer``, each stage holds the whole image of the one before. Without, it holds the
    image's slices at the knots only, which is quicker and as a rule nearer the truth.
    """

    def __init__(
        self,
        dynamics: UnitDynamics,
        normals: np.ndarray,
        cells: int,
        miss_limit: float,
        outer: bool,
    ) -> None:
        self.miss_limit = miss_limit
        self.lens = lens_slices(dynamics.h, normals)
        # No innovation is larger than its miss.
        self.curve = curve_pieces(dynamics, miss_limit, _CURVE_TOLERANCE / cells**2)
        self._corrections = correction_moves(self.curve, normals, with_slack=outer)
        self._coast = coasting(3, dynamics.h)
        self._normals = normals
        self._cells = cells
        self._outer = outer

    def __call__(self, slices: Slices) -> Slices:
        """The set after the whole step."""
        return self.corrected(self.with_lens(self.coasted(slices)))

    def coasted(self, slices: Slices) -> Slices:
        """The first stage."""
        mesh = slices.whole().vertices() @ self._coast.T
        knots = self._knots(mesh[..., 0].max())
        return self._fitted(_corners_of_mesh(mesh, self._normals, knots), knots)

    def with_lens(self, coasted: Slices) -> Slices:
        """The second stage, which gives the predicted set."""
        return self._after(lens_moves(self.lens, coasted.reach), coasted)

    def corrected(self, predicted: Slices) -> Slices:
        """The third stage."""
        return self._after(self._corrections, predicted)

    def corrects_into(self, predicted: Slices, target: Slices) -> bool:
        """Whether ``target`` holds the third stage's image, with room for rounding errors."""
        if reach_after(self._corrections, predicted) * (1 + SPARE_REACH) > target.reach:
            return False
        image = moved(self._corrections, predicted, target.knots)
        return holds(image, target.knots, target.heights - SPARE_HEIGHT)

    def _after(self, moves: SliceMoves, slices: Slices) -> Slices:
        knots = self._knots(reach_after(moves, slices))
        return self._fitted(moved(moves, slices, knots), knots)

    def _knots(self, reach: float) -> np.ndarray:
        return spaced_knots(reach * (1 + SPARE_REACH), self._cells)

    def _fitted(self, image: Corners, knots: np.ndarray) -> Slices:
        heights = enclosing(image, knots) if self._outer else at_knots(image, knots)
        return Slices(knots, with_spare(heights), self._normals)


def _corners_of_mesh(mesh: np.ndarray, normals: np.ndarray, knots: np.ndarray) -> Corners:
    """The vertices of a mesh (n, K, 3), and the points at which its edges cross the knots."""
    vertices = mesh.reshape(-1, 3)
    # The edges run round each slice, and from each slice to the next.
    starts = np.r_[vertices, mesh[:-1].reshape(-1, 3)]
    ends = np.r_[np.roll(mesh, 1, axis=1).reshape(-1, 3), mesh[1:].reshape(-1, 3)]
    edge, share, knot = interval_crossings(starts[:, 0], ends[:, 0], knots)
    crossings = starts[edge] + share[:, None] * (ends[edge] - starts[edge])
    crossings[:, 0] = knot  # without rounding errors

    points = np.r_[crossings, vertices[vertices[:, 0] >= 0]]
    points = points[np.argsort(points[:, 0])]
    in_slice = np.ascontiguousarray(points[:, 1:])
    across = np.ascontiguousarray(normals.T)
    return Corners(points[:, 0].copy(), lambda chosen: in_slice[chosen] @ across)
