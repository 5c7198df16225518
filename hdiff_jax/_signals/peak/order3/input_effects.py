"""What the two inputs do to a sliced set in one step, as chains of moves (see `slice_moves`).

δ adds any point of the *lens*, so each slice of the lens is a move that applies everywhere.

The noise picks an innovation w, and with it the correction g = (g₁, g₂, g₃). The points (w, g) lie
on one curve, and each is a move by −g. It applies to the slices whose e₁ is within N = 1 of the
miss w + g₁. These words are those of `unit_dynamics`.

Both come from the checker's own enclosures, a zonotope for the lens and straight pieces for the
curve. So a set that closes here has room for just what the proof needs.
"""

from typing import NamedTuple

import numpy as np
from flint import fmpq

from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.peak.sliced_step import Curve, lens_generators
from hdiff_jax._proof.subdivision import working_precision
from hdiff_jax._signals.peak.unit_dynamics import LEAST_INNOVATION, UnitDynamics

from .enclosure import SPARE_REACH, Corners, excess, raised, with_spare
from .slice_moves import SliceMoves
from .slices import Slices

# The cells of the lens from its middle to its tip. It is small against the set, so few will do.
_LENS_CELLS = 8

# A piece's slack in w is measured against its w, plus this share of the noise.
_INNOVATION_FLOOR = 0.1


class CurvePieces(NamedTuple):
    """The half w ≥ 0 of the corrections' curve, in m straight pieces.

    Attributes:
        innovations: the m + 1 values of w at which it is cut, from 0 on.
        ends: (m, 4), the point (w, g₁, g₂, g₃) at which each piece ends.
        slack: (m, 4), how far the curve may be from each piece, in each entry.
    """

    innovations: list[float]
    ends: np.ndarray
    slack: np.ndarray


def lens_slices(h: float, normals: np.ndarray) -> Slices:
    """A set with these normals (K, 2) that holds all that δ can add in a step of length h."""
    generators = np.array(lens_generators(exact(h), fmpq(1)), dtype=float)
    runs = generators[:, 0]
    # The heights fall like a cube root at the tip, so the knots crowd there like a cube.
    reach = runs.sum() * (1 + SPARE_REACH)
    knots = reach * (1 - np.linspace(1, 0, _LENS_CELLS + 1) ** 3)

    heights = np.zeros((len(knots), len(normals)))
    above = np.zeros_like(heights)
    for k, rises in enumerate(normals @ generators[:, 1:].T):
        e1, top = _top_of_zonotope(runs, rises)
        heights[:, k] = np.interp(knots, e1, top)
        corners = Corners(e1, top[:, None].__getitem__)
        above[:, [k]] = excess(corners, knots, heights[:, [k]])
    return Slices(knots, with_spare(raised(heights, above)), normals)


def lens_moves(lens: Slices, reach: float) -> SliceMoves:
    """The moves that add the lens to a set with this ``reach`` in e₁."""
    whole = lens.whole()
    beyond_the_set = np.full(len(whole.knots), 2 * reach)
    return SliceMoves(-beyond_the_set, beyond_the_set, whole.knots, whole.heights)


def curve_pieces(dynamics: UnitDynamics, largest: float, tolerance: float) -> CurvePieces:
    """The curve up to the ``largest`` innovation, halved in log w until its pieces are straight.

    The ``tolerance`` is relative to the start of a piece, or to the inputs where those are larger.
    """
    curve = Curve(dynamics.d, dynamics.gains.tolist(), dynamics.h)
    floor = np.array([_INNOVATION_FLOOR, 1, dynamics.h, dynamics.h])
    innovations = [0.0]
    waiting = [float(largest), LEAST_INNOVATION]  # the ends of the pieces to come, the next last
    ends = []
    slacks = []
    with working_precision():
        while waiting:
            low = innovations[-1]
            high = waiting[-1]
            start, end, slack = np.array(curve.piece(low, high), dtype=float)
            # The piece from 0 has no middle in log w, and is taken as it is.
            if low == 0 or (slack <= tolerance * (floor + start)).all():
                innovations.append(waiting.pop())
                ends.append(end)
                slacks.append(slack)
            else:
                waiting.append((low * high) ** 0.5)
    return CurvePieces(innovations, np.array(ends), np.array(slacks))


def correction_moves(pieces: CurvePieces, normals: np.ndarray, with_slack: bool) -> SliceMoves:
    """The moves of all corrections: one for each joint of the curve, from w < 0 to w > 0."""
    joints = np.r_[-pieces.ends[::-1], pieces.ends]
    slack = np.zeros_like(joints)
    if with_slack:
        # Each joint has the larger slack of its two pieces.
        of_next_piece = np.r_[pieces.slack[1:], pieces.slack[-1:]]
        half = np.maximum(pieces.slack, of_next_piece)
        slack = np.r_[half[::-1], half]

    w, g1 = joints[:, :2].T
    miss = w + g1
    half_window = 1 + slack[:, 0] + SPARE_REACH
    rise = slack[:, 2:] @ abs(normals).T - joints[:, 2:] @ normals.T
    return SliceMoves(miss - half_window, miss + half_window, -g1, rise)


def _top_of_zonotope(runs: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (x, y) of the upper edge of all sums of ±(run, rise), for runs (m,) ≥ 0."""
    # From the leftmost point on, the edge takes each generator twice, the steepest first.
    slanted = np.flatnonzero(runs > 0)
    slanted = slanted[np.argsort(-rises[slanted] / runs[slanted])]
    upright = abs(rises[runs == 0]).sum()
    x = np.r_[0, 2 * np.cumsum(runs[slanted])] - runs.sum()
    y = np.r_[0, 2 * np.cumsum(rises[slanted])] - rises[slanted].sum() + upright
    return x, y
