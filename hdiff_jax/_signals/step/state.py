"""What a running differentiator remembers, and the rules that its design sets for the step.

A design of order n and filtering order m has n + m states z (Levant's filtering differentiator).
The first m are the repeated integrals of the estimate's distance from the samples: z[m − 1] is its
integral, z[m − 2] the integral of that, and so on. The other n describe the signal, as the
polynomial of `polynomial`. They are kept relative to the last sample, so that a large offset costs
no digits in float32: z[m] is the estimate less that sample.
"""

import math
from typing import NamedTuple

from .polynomial import derivatives_at
from .scalars import Flag, Scalar
from .start import Secant, StartRule, first_secant
from .tracking import TRACKING, Tracking, Watch, first_watch
from .uneven import Spacing, UnevenRule, first_spacing


class Rules(NamedTuple):
    """All that a design says about its step, but for the gains. None leaves a part out."""

    method: str  # "implicit" or "explicit"
    filter_order: int  # m
    period: float | None = None  # of a signal that wraps
    tracking: Tracking | None = None
    start: StartRule | None = None
    uneven: UnevenRule | None = None


class State(NamedTuple):
    """What a running differentiator remembers. A part is None if the rules leave it out."""

    z: tuple[Scalar, ...]  # the n + m states, at the time of ``sample``
    sample: Scalar  # the last one that was not missing; NaN before the first
    age: Scalar  # the time since then
    h: Scalar  # the spacing of z's Newton form: for backward Euler, the step that led to ``sample``
    watch: Watch | None = None  # for `Rules.tracking`
    secant: Secant | None = None  # for `Rules.start`
    spacing: Spacing | None = None  # for `Rules.uneven`

    @property
    def status(self) -> Scalar:
        """What the tracking logic made of the last sample, as an index into `STATUSES`."""
        return TRACKING if self.watch is None else self.watch.status

    @property
    def bounded(self) -> Flag:
        """Whether the design's peak bound holds for the last estimate. It needs a moving start."""
        return False if self.secant is None else self.secant.bounded > 0


def at_rest(states: int, rules: Rules, sample: Scalar = math.nan, zero: Scalar = 0.0) -> State:
    """The state that starts from ``sample`` with all derivatives zero.

    ``states`` is n + m. Every number of the result but ``sample`` has the type of ``zero``.
    """
    return State(
        z=(zero,) * states,
        sample=sample,
        age=zero,
        h=zero,
        watch=None if rules.tracking is None else first_watch(rules.tracking, states, zero),
        secant=None if rules.start is None else first_secant(zero),
        spacing=None if rules.uneven is None else first_spacing(rules.uneven, zero),
    )


def estimates(state: State, method: str, filter_order: int = 0) -> list[Scalar]:
    """The signal and its n − 1 derivatives now, a time ``state.age`` after the last sample."""
    # The states of forward Euler are plain derivatives.
    spacing = state.h if method == "implicit" else None
    derivatives = derivatives_at(state.z[filter_order:], state.age, spacing)
    derivatives[0] = state.sample + derivatives[0]
    return derivatives
