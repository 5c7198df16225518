"""The largest sweeps. This is free of JAX, so that the command refuses a larger one at once."""

import math
from collections.abc import Iterable

from hdiff_jax._core.exceptions import InputError

# Some hours on two cores, under 1 GB of memory, and a table of about 1 GB.
MAX_POINTS = 10_000_000
# Each of these points takes seconds, and has a file of its own in the resume folder.
MAX_FITTED_POINTS = 100_000


def checked_size(counts: Iterable[int], fitted: bool) -> int:
    """The number of points of a grid with ``counts`` values along its axes."""
    counts = [count for count in counts if count != 1]
    size = math.prod(counts)
    limit = MAX_FITTED_POINTS if fitted else MAX_POINTS
    if size > limit:
        kind = "a sweep that tunes or fits at each point" if fitted else "a sweep"
        raise InputError(
            f"the grid of {' x '.join(f'{count:,}' for count in counts)} points is too large: "
            f"{kind} takes at most {limit:,}. Use fewer values, or split it into several sweeps"
        )
    return size
