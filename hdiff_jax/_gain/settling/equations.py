"""A system's dynamics f(x, u), recorded as the checker's list of operations.

The values of such a list are numbered: the n states, the inputs, and then one for each operation.
An operation is its name and its operands, such as ("add", 0, 3) or ("scale", 3, -1.5). An int among
the operands is the number of a value, and an exponent is the text of a fraction.

Only inputs of weight 0 are recorded. They are the ones that can stay bounded as the state vanishes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._gain.certify.exponents import simple_fraction
from hdiff_jax._gain.certify.tape import Tape
from hdiff_jax._gain.certify.user_functions import recorded_dynamics
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.program import Operation


class Equations(NamedTuple):
    """The system as a certificate holds it."""

    state_weights: tuple[str, ...]  # as fractions
    degree: str  # as a fraction
    inputs: int  # how many there are
    operations: tuple[Operation, ...]
    dynamics: tuple[int, ...]  # the numbers of the values that are ẋ₁ to ẋₙ


def error_equations(differentiator: Differentiator) -> Equations:
    """The errors without noise: ėᵢ = eᵢ₊₁ − kᵢ·⌈e₁⌋^(rᵢ₊₁/r₁), where eₙ₊₁ is the disturbance."""
    n = differentiator.order
    degree = simple_fraction(differentiator.d)
    weights = [1 - (n - 1 - i) * degree for i in range(n + 1)]
    # Only at d = −1 does the disturbance have the weight 0.
    inputs = int(weights[n] == 0)
    arguments = n + inputs
    operations: list[Operation] = []

    def record(operation: Operation) -> int:
        operations.append(operation)
        return arguments + len(operations) - 1

    dynamics = []
    for i, gain in enumerate(differentiator.gains.tolist(), start=1):
        # Values count from 0. So e₁ is value 0, and eᵢ₊₁ is value i if there is one.
        exponent = weights[i] / weights[0]
        power = record(("power", 0, str(exponent)) if exponent else ("sign", 0))
        rate = record(("scale", power, -gain))
        if i < arguments:
            rate = record(("add", i, rate))
        dynamics.append(rate)
    state_weights = tuple(map(str, weights[:n]))
    return Equations(state_weights, str(degree), inputs, tuple(operations), tuple(dynamics))


def traced_equations(system: System) -> Equations:
    """A user's system, with its inputs of a positive weight set to 0."""
    recorded = recorded_dynamics(system)
    inputs = len(recorded.input_weights)
    arguments = system.order + inputs
    operations, dynamics = _with_factored_signs(recorded.operations, recorded.dynamics, arguments)
    return Equations(recorded.state_weights, recorded.degree, inputs, operations, dynamics)


def _with_factored_signs(
    operations: Sequence[Operation], results: Sequence[int], arguments: int
) -> tuple[tuple[Operation, ...], tuple[int, ...]]:
    """The same function and its results, with the sign of a product as the product of the signs.

    The proof lets each sign take any value at its jump, whatever the others do. So sign(x₁·x₂) and
    sign x₁ must share one variable for the jump at x₁ = 0.
    """
    tape = Tape(arguments)

    def sign_of(value: int) -> int:
        name, *operands = tape.operations[value]
        if name == "mul":
            return tape.record("mul", *map(sign_of, operands)).node
        if name == "scale":
            scaled, factor = operands
            return tape.record("scale", sign_of(scaled), float(np.sign(factor))).node
        if name == "power":
            return sign_of(operands[0])  # a signed power has the sign of its base
        return tape.record("sign", value).node

    new_numbers = list(range(arguments))  # on the tape, of each old value
    for name, *old_operands in operations:
        if name == "sign":
            new_numbers.append(sign_of(new_numbers[old_operands[0]]))
        else:
            operands = [new_numbers[x] if type(x) is int else x for x in old_operands]
            new_numbers.append(tape.record(name, *operands).node)
    kept, kept_results = tape.program([new_numbers[i] for i in results])
    return tuple(kept), tuple(kept_results)
