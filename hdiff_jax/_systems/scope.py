"""The differentiators and outputs for which the gain is defined and supported."""

from typing import Any, get_args

from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._precision import is_traced
from .errors import ErrorProblem
from .problem import Inputs, Problem

# The search covers a sphere of dimension n - 1, and a fifth order would need millions of states.
MAX_ORDER = 4


def output_index(system: Differentiator, output: int | None) -> int:
    """Which derivative's error is the output; this is also its index in e."""
    if not isinstance(system, Differentiator):
        raise InputError(f"expected a Differentiator, got {type(system).__name__}")
    if system.order > MAX_ORDER:
        raise InputError(f"the gain is computed for orders 2 to {MAX_ORDER}, got {system.order}")
    return system.order - 1 if output is None else whole("output", output, 0, system.order - 1)


def check_degree(system: Differentiator) -> None:
    """Refuse the degrees at which a differentiator runs but has no finite gain to look for."""
    if system.d == -1:
        raise InputError(
            "the gain is undefined at d = -1: the disturbance has weight 1 + d = 0 there, so it "
            "has no homogeneous norm (a small one has no effect, and a large one makes the error "
            "diverge). Use d > -1, such as -0.9"
        )
    if system.weights[1] >= 2:
        raise InputError(
            f"no smooth storage function exists at order {system.order} with d = {system.d:g}: the "
            "weight r2 is 2 or more, so a short noise pulse moves the error at least as fast as "
            f"its norm grows. Use d > {-1 / (system.order - 2):g}"
        )


def problem_of(system: Any, output: int | None, inputs: Inputs) -> Problem:
    """Check all that is known before tracing. A design or a result stands for its system."""
    if getattr(system, "filter_order", 0):
        raise InputError("the gain is not computed for a filtering differentiator")
    system = getattr(system, "differentiator", system)
    if not isinstance(system, Differentiator):
        from .general import SystemProblem
        from .system import System

        if not isinstance(system, System):
            raise InputError(f"expected a Differentiator or a System, got {type(system).__name__}")
        if output is not None or inputs != "both":
            raise InputError(
                "output and inputs are for differentiators; a System's own functions define them"
            )
        return SystemProblem(system)
    index = output_index(system, output)
    if inputs not in get_args(Inputs):
        raise InputError(f"inputs must be one of {', '.join(get_args(Inputs))}; got {inputs!r}")
    if not is_traced(system.d):
        check_degree(system)
    return ErrorProblem(system, index, inputs)


def check_stable(problem: Problem) -> None:
    """Refuse a system that is shown to be unstable."""
    if reason := problem.instability():
        name = type(problem.system).__name__.lower()
        raise InputError(f"the {name} is unstable, so it has no finite gain: {reason}")
