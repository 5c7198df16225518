"""A user's system or storage function, as the list of operations that a certificate holds.

Each function is traced, its exponents become fractions, and the result is compared with the
function at a few points. The proof is about the recorded operations whatever they are. The
comparison is there so that they are the function that the user meant.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flint import arb
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.system import System
from hdiff_jax._gain.systems.system_data import call
from hdiff_jax._proof.affine import Affine, as_floats
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.gain.system_certificate import MAX_STATES
from hdiff_jax._proof.program import Operation, Program

from .exponents import ExactSystem, exact_system, simple_fraction
from .trace import Recorder, VectorFunction

# A wrong recording is wrong on an open set, such as where a base is negative. So many random
# points miss a half-space once in 256 times, and cost little.
_TEST_POINTS = 8
# A result may differ by these shares of itself and of the largest result at that point. They are
# far above the rounding of float64, and the second allows for cancellation.
_OWN_SHARE = 1e-7
_LARGEST_SHARE = 1e-9


def recorded_storage(system: AnySystem, storage: Storage) -> dict[str, Json]:
    """The parameters of the checker's family "program" that give this storage function."""
    what = "the storage function"
    function = functools.partial(storage.function, storage.params, system)
    recorder = Recorder(system.order, sphere=np.asarray(system.scales).tolist())
    (V,) = recorder.call(what, function, recorder.tape.arguments)
    # V must be the last value, and be an operation even where the function returns an argument.
    last = recorder.tape.record("scale", V, 1.0).node
    traced, results = recorder.tape.program([last])
    operations = [_with_fraction(operation) for operation in traced]

    directions = _random_points(system.order)
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    _compare(what, function, operations, results, units * np.array(recorder.sphere))
    return {"scales": recorder.sphere, "operations": operations}


def _with_fraction(operation: Operation) -> Operation:
    """Only the values of V on one sphere count, so any fraction near an exponent will do."""
    if operation[0] != "power":
        return operation
    _, base, exponent = operation
    return "power", base, str(simple_fraction(exponent))


def recorded_system(system: System) -> ExactSystem:
    """ẋ and y, for a claim about the gain."""
    n = len(system.state_weights)
    if n > MAX_STATES:
        raise InputError(
            f"proofs cover systems of one or two states, got {n}; `hdiff gain` and `hdiff bracket` "
            "give searched bounds"
        )

    def function(z: Array) -> list[Array]:
        return [call(system, name, z[:n], z[n:]) for name in ("dynamics", "output")]

    return _recorded(system, function, list(system.input_weights), list(system.output_weights))


def recorded_dynamics(system: System) -> ExactSystem:
    """ẋ alone, for a settling time. It keeps the inputs of weight 0, and the others are 0."""
    n = system.order
    kept = np.flatnonzero(system.input_weights == 0).tolist()

    def function(z: Array) -> Array:
        inputs = range(len(system.input_weights))
        u = [z[n + kept.index(i)] if i in kept else 0.0 for i in inputs]
        return call(system, "dynamics", z[:n], jnp.array(u))

    return _recorded(system, function, input_weights=[0.0] * len(kept), output_weights=[])


def _recorded(
    system: System,
    function: VectorFunction,
    input_weights: list[float],
    output_weights: list[float],
) -> ExactSystem:
    """Of a function that takes the states and these inputs, and returns ẋ and these outputs."""
    arguments = len(system.state_weights) + len(input_weights)
    recorder = Recorder(arguments)
    traced_results = recorder.call("the system", function, recorder.tape.arguments)
    operations, results = recorder.tape.program(traced_results)
    exact = exact_system(
        operations or [("const", 0.0)],  # A program must not be empty.
        results,
        state_weights=list(system.state_weights),
        input_weights=input_weights,
        output_weights=output_weights,
        degree=system.degree,
    )
    _compare("the system", function, exact.operations, results, _random_points(arguments))
    return exact


def _random_points(size: int) -> np.ndarray:
    """(points, size), the same in every run."""
    return np.random.default_rng(0).normal(size=(_TEST_POINTS, size))


def _compare(
    what: str,
    function: VectorFunction,
    operations: Sequence[Operation],
    results: Sequence[int],
    points: np.ndarray,
) -> None:
    """Raise unless the program's results are the function's at the points, (points, arguments)."""
    evaluator = Evaluator(Program(operations, arguments=points.shape[1]))
    for point in points:
        values = evaluator.values([Affine(arb(x)) for x in point])
        recorded = list(as_floats(values[k] for k in results))
        true = np.hstack([np.ravel(y) for y in jax.tree.leaves(function(jnp.asarray(point)))])
        tolerance = _OWN_SHARE * abs(true) + _LARGEST_SHARE * abs(true).max()
        if not (abs(recorded - true) <= tolerance).all():
            raise InputError(
                f"{what} cannot be put into a proof: at {point.tolist()} it gives {true.tolist()}, "
                f"but its recorded operations give {recorded}. It must be a pure function, in "
                "float64; for powers of negative numbers use signed_power"
            )
