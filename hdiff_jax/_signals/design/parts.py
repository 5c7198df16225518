"""Checks on the optional parts of a design, which may come from a user or from a file.

Each returns the part in plain Python numbers, or raises an `InputError`.
"""

import numpy as np

from hdiff_jax._core.arguments import instance, positive
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._gain.systems.stability import is_hurwitz
from hdiff_jax._signals.step.start import SAME_STEP, MovingStart
from hdiff_jax._signals.step.tracking import Tracking
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven


def checked_flag(name: str, value: object) -> bool:
    """True or false, and no other value that Python would take for one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def checked_tracking(tracking: Tracking, differentiator: Differentiator, method: str) -> Tracking:
    """Tracking turns the step linear after a large miss, so the gains must be stable then too."""
    instance(tracking, Tracking, "tracking from Design.with_tracking")
    if method != "implicit":
        raise InputError("tracking needs the implicit method; set one of the two aside")
    if not is_traced(differentiator) and not is_hurwitz(differentiator.alpha):
        raise InputError("tracking needs gains that are stable at d = 0 too; damp them more")
    return Tracking(
        limit=positive("tracking.limit", tracking.limit),
        usual=positive("tracking.usual", tracking.usual),
        memory=positive("tracking.memory", tracking.memory),
        from_rest=checked_flag("tracking.from_rest", tracking.from_rest),
    )


def checked_start(start: MovingStart, differentiator: Differentiator, method: str) -> MovingStart:
    """A moving start sets a position and a speed, so there can be no other state."""
    instance(start, MovingStart, 'a start from design(start="moving")')
    if differentiator.order != 2 or method != "implicit":
        raise InputError(
            "a moving start needs order 2, no filtering and the implicit method; start at rest"
        )
    values = [positive(f"moving_start.{name}", value) for name, value in start._asdict().items()]
    return MovingStart(*values)


def checked_uneven(uneven: Uneven, method: str) -> Uneven:
    """The jitter must allow for the rounding of equal steps, and backward Euler cope with it."""
    instance(uneven, Uneven, "gains from Design.with_uneven_steps")
    if method != "implicit":
        raise InputError(
            "gains for uneven steps need the implicit method; set one of the two aside"
        )
    jitter = positive("uneven.jitter", uneven.jitter)
    if not 1 + SAME_STEP <= jitter <= MAX_JITTER:
        raise InputError(f"uneven.jitter is a factor above 1, and at most {MAX_JITTER}")
    return Uneven(positive("uneven.rate", uneven.rate), jitter)
