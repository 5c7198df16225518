"""The image of a sliced set under the implicit step at order 3, for N = D = 1.

The step has three stages: the set coasts, the lens of all that δ can add is added, and each slice
is moved by every correction that the noise allows there. Each image is a union of polytopes, whose
corners are listed here. ``_proof/peak_inclusion.py`` gives the reasons, and lists them exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from flint import ctx, fmpq

from hdiff_jax._proof.peak.step import Curve, exact, lens_generators
from hdiff_jax._proof.subdivision import PRECISION
from hdiff_jax._signals.peak.order2.polyline import spread
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics, coasting

from .slices import Image, Slices, at_knots, enclosing, excess, holds, raised, spaced_knots

# The cells of the lens from its middle to its tip.
_LENS_CELLS = 8
# The first piece of the corrections' curve ends at this innovation. Its slack is then negligible.
_FIRST_INNOVATION = 1e-14
# Each enclosure has this much to spare for rounding errors: as a share of its reach in e₁, and in
# its heights, which are of order 1.
_SPARE_REACH, SPARE_HEIGHT = 1e-10, 3e-7
# Heights are rounded to so many decimals before they are used, which halves a certificate's size.
DECIMALS = 8


class Moves(NamedTuple):
    """A chain of m moves, with linear interpolation between them.

    A slice at ``low`` ≤ e₁ ≤ ``high``, each (m,), moves by ``shift`` (m,) in e₁, and its heights by
    ``rise`` (m, K). The shift is monotonic, and ``low`` and ``high`` increase or are constant.
    """

    low: np.ndarray
    high: np.ndarray
    shift: np.ndarray
    rise: np.ndarray


class SliceMap:
    """The step for sets with these normals (K, 2), so many cells, and misses up to ``reach``.

    With ``outer``, each stage holds the whole image of the one before. Without, it holds the
    image's slices at the knots only, which is quicker and as a rule nearer the truth.
    """

    def __init__(
        self, model: UnitDynamics, normals: np.ndarray, cells: int, reach: float, outer: bool
    ) -> None:
        self.model, self.normals, self.cells, self.outer = model, normals, cells, outer
        self.reach = reach
        self.lens = _lens(model.h, normals)
        # The slack of a piece is of second order in its length, as a cell's excess is in its own.
        self.innovations, pieces = _pieces(model, reach, tolerance=5 / cells**2)
        self.corrections = _corrections(pieces, normals, outer)

    def predict(self, slices: Slices) -> tuple[Slices, Slices]:
        """The set after it has coasted, and that plus the lens."""
        vertices = slices.whole().vertices() @ coasting(3, self.model.h).T
        knots = self._knots(vertices[..., 0].max())
        coasted = self._fitted(_coasted(vertices, self.normals, knots), knots)
        lens = self.lens.whole()
        everywhere = np.full(len(lens.knots), 2 * knots[-1])
        moves = Moves(-everywhere, everywhere, lens.knots, lens.heights)
        return coasted, self._apply(moves, coasted)

    def correct(self, predicted: Slices) -> Slices:
        """The predicted set after every correction that the noise allows."""
        return self._apply(self.corrections, predicted)

    def corrects_into(self, predicted: Slices, target: Slices) -> bool:
        """Whether ``target`` holds all of that, with room for rounding errors."""
        if _reach_after(self.corrections, predicted) * (1 + _SPARE_REACH) > target.knots[-1]:
            return False
        image = _moved(self.corrections, predicted, target.knots)
        return holds(image, target.knots, target.heights - SPARE_HEIGHT)

    def __call__(self, slices: Slices) -> Slices:
        """The set after the whole step."""
        return self.correct(self.predict(slices)[1])

    def _apply(self, moves: Moves, slices: Slices) -> Slices:
        knots = self._knots(_reach_after(moves, slices))
        return self._fitted(_moved(moves, slices, knots), knots)

    def _knots(self, reach: float) -> np.ndarray:
        return spaced_knots(reach * (1 + _SPARE_REACH), self.cells)

    def _fitted(self, image: Image, knots: np.ndarray) -> Slices:
        heights = enclosing(image, knots) if self.outer else at_knots(image, knots)
        return Slices(knots, (heights + SPARE_HEIGHT).round(DECIMALS), self.normals)


def _coasted(vertices: np.ndarray, normals: np.ndarray, knots: np.ndarray) -> Image:
    """The vertices (n, K, 3) of a mesh, and the points at which its edges cross the knots."""
    points = vertices.reshape(-1, 3)
    starts = np.r_[points, vertices[:-1].reshape(-1, 3)]
    ends = np.r_[np.roll(vertices, 1, axis=1).reshape(-1, 3), vertices[1:].reshape(-1, 3)]
    edge, share, level = _crossings(starts[:, 0], ends[:, 0], knots)
    crossings = starts[edge] + share[:, None] * (ends[edge] - starts[edge])
    crossings[:, 0] = level
    points = np.r_[crossings, points[points[:, 0] >= 0]]
    points = points[np.argsort(points[:, 0])]
    within, across = np.ascontiguousarray(points[:, 1:]), np.ascontiguousarray(normals.T)
    return Image(points[:, 0].copy(), lambda chosen: within[chosen] @ across)


def _reach_after(moves: Moves, slices: Slices) -> float:
    """The largest e₁ after the moves."""
    before, index = _borders(moves, slices.whole().knots)
    return float((before + _interpolated(moves.shift, index)).max())


def _moved(moves: Moves, slices: Slices, knots: np.ndarray) -> Image:
    """The image of a set under all moves, for a target with these knots.

    A corner is a pair: e₁ before the move, and the move's index, which may be fractional. Corners
    lie where two of these lines meet: a knot before the move, a knot after it, a whole index, and
    the two borders of the moves' window.
    """
    source, (low, high, shift, rise) = slices.whole(), moves
    before, index = _borders(moves, source.knots)
    corners = [(before, index, before + _interpolated(shift, index))]
    # A whole index, at a knot before the move or after it.
    open_, left, right = _windows(moves, source.knots)
    which, _, level = _crossings(left, right, source.knots)
    corners.append((level, open_[which], level + shift[open_[which]]))
    which, _, level = _crossings(left + shift[open_], right + shift[open_], knots)
    corners.append((level - shift[open_[which]], open_[which], level))
    # A border, at a knot after the move.
    for border in (low, high):
        which, share, level = _crossings((border + shift)[:-1], (border + shift)[1:], knots)
        before = _interpolated(border, which + share)
        inside = abs(before) <= source.knots[-1]
        corners.append((before[inside], (which + share)[inside], level[inside]))
    # A knot before the move and one after it, for the shifts whose window holds the first.
    least, most = shift[0], shift[-1]
    if high[0] < high[-1]:
        least, most = np.interp(source.knots, high, shift), np.interp(source.knots, low, shift)
    which, _, level = _crossings(source.knots + least, source.knots + most, knots)
    order = np.argsort(shift)
    before = source.knots[which]
    corners.append((before, np.interp(level - before, shift[order], order), level))

    before, index, after = map(np.concatenate, zip(*corners, strict=True))
    kept = np.flatnonzero(after >= 0)
    kept = kept[np.argsort(after[kept])]
    row = np.interp(before[kept], source.knots, np.arange(len(source.knots)))
    weights = scipy.sparse.hstack(
        [_weights(row, len(source.knots)), _weights(index[kept], len(rise))]
    )
    heights = weights @ np.r_[source.heights, rise]
    return Image(after[kept], heights.__getitem__)


def _windows(moves: Moves, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moves that apply somewhere between the first and last knot, and from where to where."""
    left, right = np.maximum(moves.low, knots[0]), np.minimum(moves.high, knots[-1])
    open_ = np.flatnonzero(left <= right)
    return open_, left[open_], right[open_]


def _borders(moves: Moves, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners (e₁ before the move, index) on the border of the region in which moves apply."""
    open_, left, right = _windows(moves, knots)
    before, index = [left, right], [open_, open_]
    for border in (moves.low, moves.high):
        which, share, level = _crossings(border[:-1], border[1:], knots)
        before.append(level)
        index.append(which + share)
    return np.concatenate(before), np.concatenate(index)


def _crossings(
    starts: np.ndarray, ends: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each time an interval holds one of the sorted levels: which, how far along, and the level."""
    first = np.searchsorted(levels, np.minimum(starts, ends))
    last = np.searchsorted(levels, np.maximum(starts, ends), "right")
    which, count = spread(np.where(starts == ends, 0, last - first))
    level = levels[first[which] + count]
    return which, (level - starts[which]) / (ends[which] - starts[which]), level


def _interpolated(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.interp(index, np.arange(len(values)), values)


def _weights(index: np.ndarray, rows: int) -> scipy.sparse.csr_array:
    """The matrix that interpolates a table of so many rows at the fractional indices (m,)."""
    below = np.minimum(index.astype(int), rows - 2)
    share = index - below
    entries, columns = np.c_[1 - share, share].ravel(), np.c_[below, below + 1].ravel()
    starts = 2 * np.arange(len(index) + 1)
    return scipy.sparse.csr_array((entries, columns, starts), shape=(len(index), rows))


def _lens(h: float, normals: np.ndarray) -> Slices:
    """A set that holds all that δ can add in a step."""
    generators = np.array(lens_generators(exact(h), fmpq(1)), dtype=float)
    runs, rises = generators[:, 0], normals @ generators[:, 1:].T
    # The heights fall like a cube root at the tip.
    knots = runs.sum() * (1 + _SPARE_REACH) * (1 - np.linspace(1, 0, _LENS_CELLS + 1) ** 3)
    heights, above = np.zeros((2, len(knots), len(normals)))
    for k, rise in enumerate(rises):
        # Seen along side k, the top of the zonotope takes the steepest generators first.
        slanted = np.flatnonzero(runs > 0)
        slanted = slanted[np.argsort(-rise[slanted] / runs[slanted])]
        x = np.r_[0, 2 * np.cumsum(runs[slanted])] - runs.sum()
        y = (
            np.r_[0, 2 * np.cumsum(rise[slanted])]
            - rise[slanted].sum()
            + abs(rise[runs == 0]).sum()
        )
        heights[:, k] = np.interp(knots, x, y)
        top = Image(x, y[:, None].__getitem__)
        above[:, [k]] = excess(top, knots, heights[:, [k]])
    return Slices(knots, (raised(heights, above) + SPARE_HEIGHT).round(DECIMALS), normals)


def _pieces(model: UnitDynamics, reach: float, tolerance: float) -> tuple[list[float], np.ndarray]:
    """Innovations up to ``reach`` between which the curve is straight, to a relative tolerance.

    The pieces come as (m, 3, 4): the start, the end and the slack of (w, g₁, g₂, g₃).
    """
    curve = Curve(model.d, model.gains.tolist(), model.h)
    # Below these sizes of w and g, which are those of the inputs, the tolerance is absolute.
    floor = np.array([0.1, 1, model.h, model.h])
    innovations = [0.0]
    waiting = [float(reach), _FIRST_INNOVATION]
    pieces: list[np.ndarray] = []
    with ctx.workprec(PRECISION):
        while waiting:
            low, high = innovations[-1], waiting[-1]
            piece = np.array(curve.piece(low, high), dtype=float)
            if low == 0 or (piece[2] <= tolerance * (floor + piece[0])).all():
                innovations.append(waiting.pop())
                pieces.append(piece)
            else:
                waiting.append((low * high) ** 0.5)
    return innovations, np.array(pieces)


def _corrections(pieces: np.ndarray, normals: np.ndarray, outer: bool) -> Moves:
    """The moves of all corrections. Each joint has the larger slack of its two pieces."""
    joints = np.r_[-pieces[::-1, 1], pieces[:, 1]]
    slack = np.maximum(pieces[:, 2], np.r_[pieces[1:, 2], pieces[-1:, 2]]) * outer
    slack = np.r_[slack[::-1], slack]
    miss, window = joints[:, 0] + joints[:, 1], 1 + slack[:, 0] + _SPARE_REACH
    rise = slack[:, 2:] @ abs(normals).T - joints[:, 2:] @ normals.T
    return Moves(miss - window, miss + window, -joints[:, 1], rise)
