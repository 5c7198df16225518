"""Fractions for a traced system's exponents and weights, with which it is exactly homogeneous.

The checker tests homogeneity in exact arithmetic. A user's exponents are floats, such as
a/(2 − a), and fit the weights only nearly. Rounding each to a fraction by itself need not help.

Take as unknowns the degree of each power in the program, the weights, and the system's degree. The
degree of every value is then linear in them, and so is every condition for homogeneity. So each
unknown is rounded to a fraction, and Gaussian elimination corrects some of them until all the
conditions hold. An exponent is at last the ratio of two degrees.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.program import Operation

from .tape import ROUNDING, values_read

# Fractions with denominators up to this lie at least 1e-8 apart. So a float is seldom within
# `ROUNDING` of one by chance.
_MAX_DENOMINATOR = 10_000
# Any other float is kept to about the digits that it has.
_DECIMALS = 15
# The elimination adds up the roundings of several unknowns. A larger correction is not rounding.
_MAX_CORRECTION = 10 * ROUNDING


class ExactSystem(NamedTuple):
    """A system as a certificate holds it, with all weights and exponents as the text of fractions.

    The arguments of the ``operations`` are the states and then the inputs. ``dynamics`` and
    ``outputs`` are the numbers of the values that are ẋ and y.
    """

    state_weights: tuple[str, ...]
    input_weights: tuple[str, ...]
    output_weights: tuple[str, ...]
    degree: str
    operations: tuple[Operation, ...]
    dynamics: tuple[int, ...]
    outputs: tuple[int, ...]


def simple_fraction(x: float) -> Fraction:
    """The simple fraction that a float stands for, or else its first 15 decimals."""
    simple = Fraction(float(x)).limit_denominator(_MAX_DENOMINATOR)
    return simple if abs(simple - float(x)) < ROUNDING else Fraction(f"{x:.{_DECIMALS}f}")


def exact_system(
    operations: Sequence[Operation],
    results: Sequence[int],
    *,
    state_weights: Sequence[float],
    input_weights: Sequence[float],
    output_weights: Sequence[float],
    degree: float,
) -> ExactSystem:
    """The system of a traced program, whose ``results`` are ẋ and then y; or an `InputError`."""
    n = len(state_weights)
    arguments = n + len(input_weights)
    program = dict(enumerate(operations, arguments))  # by the number of the value
    powers = [k for k, operation in program.items() if operation[0] == "power"]
    given = [*state_weights, *input_weights, *output_weights, degree]

    # A linear form in the unknowns is the vector of its exact coefficients.
    forms = np.eye(len(powers) + len(given), dtype=int).astype(object)
    power_forms = dict(zip(powers, forms[: len(powers)], strict=True))
    *weight_forms, degree_form = forms[len(powers) :]

    # The unknowns as floats. Those of the powers follow from their bases, one after the other.
    near = np.array([0.0] * len(powers) + given, float)
    degrees = weight_forms[:arguments]
    conditions = []  # Each of these forms must vanish.
    for k, operation in program.items():
        read = [degrees[i] for i in values_read(operation)]
        if k in power_forms:
            exponent = operation[2]
            base_degree = read[0] @ near
            near[powers.index(k)] = exponent * base_degree
            degrees.append(power_forms[k])
            # A whole exponent must stay so, and that of a base of degree 0 is no ratio of degrees.
            if exponent % 1 == 0 or abs(base_degree) < ROUNDING:
                conditions.append(power_forms[k] - read[0] * simple_fraction(exponent))
        else:
            form, required = _degree_and_conditions(operation[0], read, zero=0 * degree_form)
            degrees.append(form)
            conditions += required
    wanted = [weight + degree_form for weight in weight_forms[:n]] + weight_forms[arguments:]
    conditions += [degrees[k] - form for k, form in zip(results, wanted, strict=True)]

    exact = _corrected(near, conditions)
    for k in powers:
        _, base, exponent = program[k]
        before, after = degrees[base] @ exact, degrees[k] @ exact
        program[k] = "power", base, str(after / before if before else simple_fraction(exponent))
    weights = tuple(str(form @ exact) for form in weight_forms)
    return ExactSystem(
        state_weights=weights[:n],
        input_weights=weights[n:arguments],
        output_weights=weights[arguments:],
        degree=str(degree_form @ exact),
        operations=tuple(program.values()),
        dynamics=tuple(results[:n]),
        outputs=tuple(results[n:]),
    )


def _degree_and_conditions(
    name: str, read: list[np.ndarray], zero: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The degree of a value that is no power, and the forms that must vanish for it to have one.

    ``read`` has the degrees of its operands. All are linear forms, shaped (unknowns,).
    """
    match name:
        case "const" | "sign":
            return zero, []
        case "scale" | "abs":
            return read[0], []
        case "add":
            return read[0], [read[0] - read[1]]
        case "mul":
            return read[0] + read[1], []
        case "inv":
            return -read[0], []
        case _:  # exp, log, sin and cos take an argument of degree 0.
            return zero, read


def _corrected(near: np.ndarray, conditions: list[np.ndarray]) -> np.ndarray:
    """Fractions close to the floats ``near``, (unknowns,), at which all conditions vanish."""
    exact = np.array([simple_fraction(x) for x in near], object)
    matrix = fmpq_mat([[fmpq(c.numerator, c.denominator) for c in row] for row in conditions])
    echelon_form, _ = matrix.rref()
    # Each row begins with a 1, at an unknown that no other row has. That one takes the correction.
    for entries in echelon_form.tolist():
        row = np.array([Fraction(str(c)) for c in entries], object)
        if any(row):
            exact[np.flatnonzero(row)[0]] -= row @ exact
    if not np.allclose(exact.astype(float), near, rtol=_MAX_CORRECTION, atol=_MAX_CORRECTION):
        raise InputError(
            "the system cannot be put into a proof: as it is written, it is not homogeneous term "
            "by term. The terms of a sum must have one degree, and exp, log, sin and cos an "
            "argument of degree 0. Write exponents and weights in full, 1/3 and not 0.333333"
        )
    return exact
