"""An invariant set of the implicit step at order 2: map a polygon until its image lies inside.

The images of a set approach the errors that can be reached, but never arrive. So there are two
phases. *Settling* replaces the set by its image with a margin, until it hardly moves. *Closing*
then only raises it, and only where its image comes too near its edge, until that happens nowhere.

A set is a chain, as in `polyline`. Both phases yield each set, so that the caller can limit them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .polygon_image import PolygonMap
from .polyline import height_at, size_of, union

# Settling compares the set with the one so many steps before.
_WINDOW = 8
# A map's margin and tables suit one size. It is made anew when the set is off by this share.
_RESIZE = 0.1
# Thinning begins with every so-manyth vertex up to the top, which only saves it some passes.
_SEED_SPACING = 48

# Shares of the step's margin: what a closed set has to spare, and what is added where it has less.
# They differ by more than thinning may cost, so that a patch survives it.
_SPARE = 0.35
_PATCH = 0.8


def settling(map_for: Callable[[complex], PolygonMap], chain: np.ndarray) -> Iterator[np.ndarray]:
    """The images of a set, until a step moves them by less than its margin.

    ``map_for`` makes the map for sets of a given size.
    """
    step = map_for(size_of(chain))
    while True:
        earlier = chain
        for _ in range(_WINDOW):
            image = step.with_reset(step.image(chain, share=1))
            seeds = np.arange(0, image.imag.argmax(), _SEED_SPACING)
            chain = step.tidied(image, seeds)
            yield chain
            size = size_of(chain)
            if _relative_change(step.size, size) > _RESIZE:
                step = map_for(size)
        area_between = np.trapezoid(abs(height_at(earlier, chain.real) - chain.imag), chain.real)
        if area_between < _WINDOW * step.step_margin * size.real * size.imag:
            return


def closing(step: PolygonMap, chain: np.ndarray) -> Iterator[np.ndarray]:
    """A set, raised again and again. The last one holds its own image with room to spare."""
    share = _PATCH
    seen: set[int] = set()
    while True:
        yield chain
        # Where an envelope cuts across a notch, patches can undo each other, and a set comes back.
        # Larger patches fill the notch.
        fingerprint = hash(chain.tobytes())
        if fingerprint in seen:
            share *= 2
            seen.clear()
        seen.add(fingerprint)

        crossed = _crossed_edges(chain, step.image(chain, _SPARE))
        if not crossed.any():
            return
        chain = _patched(step, chain, crossed, step.image(chain, share))


def _relative_change(old: complex, new: complex) -> float:
    return max(abs(new.real / old.real - 1), abs(new.imag / old.imag - 1))


def _crossed_edges(chain: np.ndarray, image: np.ndarray) -> np.ndarray:
    """(m + 1,): whether the image sticks out at each edge of the chain (m,).

    Edge i ends at vertex i. The first and the last are the set's two upright sides.
    """
    crossed = np.zeros(len(chain) + 1, bool)
    # A vertex of the image that is outside counts against the edge next to it.
    outside = (image.imag > height_at(chain, image.real)) | (abs(image.real) > chain[-1].real)
    crossed[np.searchsorted(chain.real, image.real[outside])] = True
    # A vertex of the set that is under the image counts against both of its edges.
    within_image = (chain.real >= image[0].real) & (chain.real <= image[-1].real)
    under = within_image & (height_at(image, chain.real) > chain.imag)
    crossed[:-1] |= under
    crossed[1:] |= under
    return crossed


def _patched(
    step: PolygonMap, chain: np.ndarray, crossed: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """The chain (m,), with its ``crossed`` (m + 1,) edges raised to the image."""
    stays = ~(crossed[:-1] | crossed[1:])
    higher = union(image, chain)
    # A point right above a vertex belongs to both of its edges.
    in_patch = crossed[np.searchsorted(chain.real, higher.real, "left")]
    in_patch |= crossed[np.searchsorted(chain.real, higher.real, "right")]
    points = np.r_[chain[stays], higher[in_patch]]
    order = np.argsort(points.real, kind="stable")
    # Thinning must leave the old vertices alone, or edges that hold could fail again.
    old_vertices = np.flatnonzero(order < stays.sum())
    return step.tidied(points[order], old_vertices)
