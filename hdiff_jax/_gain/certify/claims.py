"""The certificate for a differentiator or a system, and a storage function."""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import jax
import numpy as np
from flint import arb, fmpq, fmpq_mat

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.systems.equations import call
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.affine import Affine
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.gain.certificate import Certificate
from hdiff_jax._proof.gain.system_certificate import SystemCertificate
from hdiff_jax._proof.program import Program

from .tape import ROUNDING
from .trace import Trace


def claim_of(subject: Any, storage: Storage, gamma: Any, **channels: Any) -> Any:
    """The claim that this member of a family bounds the gain by γ."""
    V = _storage(subject, storage)
    if not isinstance(subject, Differentiator):
        return SystemCertificate(gamma=gamma, **V, **recorded_system(subject))
    alpha = tuple(subject.alpha)
    return Certificate(gamma=gamma, d=subject.d, alpha=alpha, L=subject.L, **V, **channels)


def _storage(subject: Any, storage: Storage) -> dict[str, Any]:
    """The checker's own families go by name, and any other function as a program."""
    states, family = subject.order, storage.name
    if is_built_in(storage) and family in ("lyapunov", "spline", "polynomial") and states > 1:
        # A polynomial's stretch is part of its scales, and only says how they were chosen.
        params = {key: value for key, value in storage.params.items() if key != "stretch"}
        return {"storage": family, "params": params}
    function = functools.partial(storage.function, storage.params, subject)
    trace = Trace(states, np.asarray(subject.scales).tolist())
    (V,) = trace.call("the storage function", function, trace.tape.arguments)
    operations, _ = trace.tape.program([trace.tape.record("scale", V, 1.0).node])
    operations = [[*o[:2], str(_fraction(o[2]))] if o[0] == "power" else o for o in operations]
    u = np.random.default_rng(0).normal(size=(8, states))
    points = u / np.linalg.norm(u, axis=1, keepdims=True) * np.array([trace.sphere])
    _compare("the storage function", function, operations, [-1], points)
    return {"storage": "program", "params": {"scales": trace.sphere, "operations": operations}}


def recorded_system(system: Any) -> dict[str, Any]:
    """The entries of a certificate that describe a system."""
    weights = system.state_weights, system.input_weights, system.output_weights
    n, m = len(weights[0]), len(weights[1])
    if n > 2:
        raise InputError(
            f"proofs cover systems of one or two states, got {n}; `hdiff gain` and `hdiff bracket` "
            "give searched bounds"
        )

    def function(z: Any) -> Any:
        return [call(system, name, z[:n], z[n:]) for name in ("dynamics", "output")]

    trace = Trace(n + m)
    operations, results = trace.tape.program(
        trace.call("the system", function, trace.tape.arguments)
    )
    operations = operations or [["const", 0.0]]
    *r, degree = _made_exact(operations, results, [*np.concatenate(weights), system.degree], n, m)
    points = np.random.default_rng(0).normal(size=(8, n + m))
    _compare("the system", function, operations, results, points)
    return {
        "p": str(_fraction(system.p)),
        "state_weights": r[:n],
        "input_weights": r[n : n + m],
        "output_weights": r[n + m :],
        "degree": degree,
        "operations": operations,
        "dynamics": results[:n],
        "outputs": results[n:],
    }


def recorded_dynamics(system: System) -> tuple[list[list[Any]], list[int], list[str]]:
    """ẋ as a program of the states and the inputs of weight 0. The other inputs are 0.

    Returns the operations, the numbers of the values that are ẋ, and the states' weights followed
    by the degree.
    """
    n, bounded = system.order, np.flatnonzero(system.input_weights == 0).tolist()

    def function(z: jax.Array) -> jax.Array:
        inputs = range(len(system.input_weights))
        u = [z[n + bounded.index(i)] if i in bounded else 0.0 for i in inputs]
        return call(system, "dynamics", z[:n], jax.numpy.array(u))

    m = len(bounded)
    trace = Trace(n + m)
    operations, results = trace.tape.program(
        trace.call("the system", function, trace.tape.arguments)
    )
    operations = operations or [["const", 0.0]]
    given = [*system.state_weights, *[0.0] * m, system.degree]
    exact = _made_exact(operations, results, given, n, m)
    points = np.random.default_rng(0).normal(size=(8, n + m))
    _compare("the system", function, operations, results, points)
    return operations, results, [*exact[:n], exact[-1]]


def _made_exact(
    operations: list[list[Any]], results: list[int], given: list[float], n: int, m: int
) -> list[str]:
    """Fractions for the weights and the degree, and in place of the exponents, that fit exactly.

    Rounded exponents make a system homogeneous only nearly. The degree of each value is linear in
    these unknowns: the degrees of the powers, and then the ``given`` numbers.
    """
    powers = [k for k, operation in enumerate(operations) if operation[0] == "power"]
    near = np.array([0.0] * len(powers) + [float(x) for x in given])
    unknowns = np.eye(len(near), dtype=int).astype(object)
    weights = unknowns[len(powers) :]
    degrees, conditions = list(weights[: n + m]), []
    for k, (name, *operands) in enumerate(operations):
        x = [degrees[i] for i in operands if type(i) is int]
        if name == "power":
            degree = unknowns[powers.index(k)]
            near[powers.index(k)] = operands[1] * (x[0] @ near)
            if operands[1] % 1 == 0 or abs(x[0] @ near) < ROUNDING:
                conditions.append(degree - x[0] * _fraction(operands[1]))
        elif name in ("mul", "inv"):
            degree = x[0] + x[1] if name == "mul" else -x[0]
        elif name in ("add", "scale", "abs"):
            degree = x[0]
            conditions.append(x[0] - x[-1])
        else:
            degree = 0 * weights[0]
            conditions += [] if name == "sign" else x
        degrees.append(degree)
    wanted = [*(weights[:n] + weights[-1]), *weights[n + m : -1]]
    conditions += [degrees[i] - degree for i, degree in zip(results, wanted, strict=True)]

    exact = np.array([_fraction(x) for x in near], object)
    matrix = fmpq_mat([[fmpq(c.numerator, c.denominator) for c in row] for row in conditions])
    for reduced in matrix.rref()[0].tolist():
        if any(row := np.array([Fraction(str(c)) for c in reduced], object)):
            exact[np.flatnonzero(row)[0]] -= row @ exact
    if not np.allclose(exact.astype(float), near, rtol=10 * ROUNDING, atol=10 * ROUNDING):
        raise InputError(
            "the system cannot be put into a proof: as it is written, it is not homogeneous term "
            "by term. The terms of a sum must have one degree, and exp, log, sin and cos an "
            "argument of degree 0. Write exponents and weights in full, 1/3 and not 0.333333"
        )
    for k in powers:
        before, after = degrees[operations[k][1]] @ exact, degrees[n + m + k] @ exact
        operations[k][2] = str(after / before if before else _fraction(operations[k][2]))
    return [str(x) for x in exact[len(powers) :]]


def _fraction(x: float) -> Fraction:
    """The simple fraction that a float stands for, or else its first 15 decimals."""
    simple = Fraction(float(x)).limit_denominator(10_000)
    return simple if abs(simple - float(x)) < ROUNDING else Fraction(f"{x:.15f}")


def _compare(
    what: str, function: Any, operations: Any, results: Sequence[int], points: np.ndarray
) -> None:
    """Raise unless the program and the function agree at these points."""
    program = Evaluator(Program(operations, points.shape[1]))
    for point in points:
        values = program.values([Affine(arb(x)) for x in point])
        recorded = [float(values[i].range()) for i in results]
        true = np.hstack([np.ravel(y) for y in jax.tree.leaves(function(jax.numpy.asarray(point)))])
        if not (abs(recorded - true) <= 1e-7 * abs(true) + 1e-9 * abs(true).max()).all():
            raise InputError(
                f"{what} cannot be put into a proof: at {point.tolist()} it gives {true.tolist()}, "
                f"but its recorded operations give {recorded}. It must be a pure function, in "
                "float64; for powers of negative numbers use signed_power"
            )
