"""The differentiators and outputs for which the gain is defined and supported."""

from typing import get_args

from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._precision import is_traced
from .._storage.base import Storage
from .._storage.checks import check_custom
from .._storage.families import as_storage
from .value import Inputs, System

# The search covers a sphere of dimension n - 1, and a fifth order would need millions of states.
MAX_ORDER = 4


def output_index(diff: Differentiator, output: int | None) -> int:
    """Which derivative's error is the output; this is also its index in e."""
    if not isinstance(diff, Differentiator):
        raise InputError(f"expected a Differentiator, got {type(diff).__name__}")
    if diff.order > MAX_ORDER:
        raise InputError(f"the gain is computed for orders 2 to {MAX_ORDER}, got {diff.order}")
    return diff.order - 1 if output is None else whole("output", output, 0, diff.order - 1)


def check_degree(diff: Differentiator) -> None:
    """Refuse the degrees at which a differentiator runs but has no finite gain to look for."""
    if diff.d == -1:
        raise InputError(
            "the gain is undefined at d = -1: the disturbance has weight 1 + d = 0 there, so it "
            "has no homogeneous norm (a small one has no effect, and a large one makes the error "
            "diverge). Use d > -1, such as -0.9"
        )
    if diff.weights[1] >= 2:
        raise InputError(
            f"no smooth storage function exists at order {diff.order} with d = {diff.d:g}: the "
            "weight r2 is 2 or more, so a short noise pulse moves the error at least as fast as "
            f"its norm grows. Use d > {-1 / (diff.order - 2):g}"
        )


def system_of(diff: Differentiator, output: int | None, inputs: Inputs) -> System:
    """Check all that is known before tracing."""
    index = output_index(diff, output)
    if inputs not in get_args(Inputs):
        raise InputError(f"inputs must be one of {', '.join(get_args(Inputs))}; got {inputs!r}")
    if not is_traced(diff.d):
        check_degree(diff)
    return System(diff, index, inputs)


def prepared(
    diff: Differentiator, storage: Storage | str | None, output: int | None, inputs: Inputs
) -> tuple[System, Storage]:
    """Check all that can be checked before a search, stability included."""
    from .stability import instability

    system, storage = system_of(diff, output, inputs), as_storage(storage, diff)
    if type(storage) is Storage:
        check_custom(storage, diff)
    if reason := instability(diff):
        raise InputError(f"the differentiator is unstable, so it has no finite gain: {reason}")
    return system, storage
