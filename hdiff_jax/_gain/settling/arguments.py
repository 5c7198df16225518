"""Checks on the arguments of `settling_time`."""

import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import finite
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.settling.certificate import MAX_SIGNS, MAX_STATES

from .dilation import Dilation
from .inclusion import Inclusion, of_differentiator, of_system

# The highest d, in units of the least weight. Nearer to 0, the size ρ^(−d) of a state cannot be
# told from 1 well enough.
_HIGHEST_DEGREE = -1e-3
# The limit of a start's entries and size. The product of two such numbers is still a float.
_LARGEST = 1e150


def checked_inclusion(subject: object, bound: float) -> Inclusion:
    """The system that an argument stands for, with its disturbances within ``bound``."""
    bound = finite("bound", bound)
    if bound < 0:
        raise InputError(f"bound must not be negative, got {bound:g}")
    system = getattr(subject, "differentiator", subject)
    if not isinstance(system, System):
        system = differentiator_of(subject, "a Differentiator, a Design or a System")
    _check_degree_and_order(system)

    if isinstance(system, System):
        inclusion = of_system(system, bound)
        remedy = "the system has no input of weight 0. Give one that weight"
    else:
        inclusion = of_differentiator(system, bound)
        remedy = (
            "for d > -1 any constant disturbance leaves an error (see `hdiff peak`). Use d = -1"
        )
    if bound > 0 and inclusion.equations.inputs == 0:
        raise InputError(f"bound must be 0, as {remedy}, or leave out the bound")
    signs = len(inclusion.program.signs)
    if signs > MAX_SIGNS:
        raise InputError(
            f"the system has {signs} different signs and comparisons, and a proof takes "
            f"{MAX_SIGNS} at most"
        )
    return inclusion


def _check_degree_and_order(system: Differentiator | System) -> None:
    if system.degree >= 0:
        raise InputError(
            f"there is no finite settling time at the degree d = {system.degree:g}: for d >= 0 the "
            "state only tends to 0, and never reaches it. Use d < 0"
        )
    highest = _HIGHEST_DEGREE * system.state_weights.min()
    if system.degree > highest:
        raise InputError(
            f"d = {system.degree:g} is too close to 0: the settling time grows like 1/|d|, and is "
            f"computed for d <= {highest:g}"
        )
    if system.order > MAX_STATES:
        raise InputError(f"the settling time is for orders up to {MAX_STATES}, got {system.order}")


def checked_start(start: ArrayLike, dilation: Dilation) -> np.ndarray:
    """The initial state as floats, shaped (n,)."""
    given = np.atleast_1d(np.asarray(start, object))
    if given.shape != (dilation.order,):
        raise InputError(
            f"the start needs {dilation.order} numbers, one for each state; got {given.tolist()}"
        )
    state = np.array([finite("the start", x) for x in given])
    if not state.any():
        raise InputError("the start is the origin, where the time is 0; give another, or none")
    with np.errstate(over="ignore"):
        size, _ = dilation.polar(state)
    if not 1 / _LARGEST < size < _LARGEST or np.abs(state).max() > _LARGEST:
        raise InputError(f"the start {state.tolist()} is too large or too small; change the units")
    return state
