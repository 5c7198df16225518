"""The differentiators and outputs for which the gain is defined and supported."""

from typing import get_args

from hdiff_jax._core.arguments import one_of, output_index
from hdiff_jax._core.defaults import MAX_GAIN_ORDER
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced

from .differentiator_problem import DifferentiatorProblem
from .kinds import SystemLike
from .problem import Inputs, Problem
from .system import System
from .system_problem import SystemProblem


def why_no_gain(system: Differentiator) -> str | None:
    """The reason why no gain is computed for a differentiator that runs, if there is one."""
    if system.order > MAX_GAIN_ORDER:
        return f"the gain is computed for orders 2 to {MAX_GAIN_ORDER}, got {system.order}"
    if is_traced(system.d):
        return None
    if system.d == -1:
        return (
            "the gain is undefined at d = -1: the disturbance has weight 1 + d = 0 there, so it "
            "has no homogeneous norm (a small one has no effect, and a large one makes the error "
            "diverge). Use d > -1, such as -0.9. For the time that it takes to settle, use "
            "`hdiff settle` or settling_time"
        )
    if system.weights[1] >= 2:
        return (
            f"no smooth storage function exists at order {system.order} with d = {system.d:g}: the "
            "weight r2 is 2 or more, so a short noise pulse moves the error at least as fast as "
            f"its norm grows. Use d > {-1 / (system.order - 2):g}"
        )
    return None


def problem_of(holder: SystemLike, output: int | None = None, inputs: str = "both") -> Problem:
    """The problem for the arguments of a public function, with every check that needs no search.

    A design or a result stands for its system.
    """
    holder = getattr(holder, "estimate", None) or holder
    system = getattr(holder, "differentiator", holder)
    if isinstance(system, System):
        return _system_problem(system, output, inputs)
    differentiator = differentiator_of(holder, "a Differentiator or a System")
    return _differentiator_problem(differentiator, output, inputs)


def _system_problem(system: System, output: int | None, inputs: str) -> SystemProblem:
    if output is not None or inputs != "both":
        raise InputError("output and inputs are for differentiators; a System has its own")
    system = system._current()
    if system.why_no_gain:
        raise InputError(system.why_no_gain)
    return SystemProblem(system)


def _differentiator_problem(
    differentiator: Differentiator, output: int | None, inputs: str
) -> DifferentiatorProblem:
    if reason := why_no_gain(differentiator):
        raise InputError(reason)
    acting = one_of("inputs", inputs, get_args(Inputs))
    return DifferentiatorProblem(differentiator, output_index(output, differentiator.order), acting)
