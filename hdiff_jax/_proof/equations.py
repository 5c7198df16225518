"""A user's system in a claim: the checks that it is homogeneous, and its equations as text.

The system is a `Program` of the states and then the inputs, with the numbers of the values that are
its results. The text is how a reader learns which system a claim is about, so it has every digit.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from hdiff_jax._core.exceptions import InputError

from .entries import rational
from .program import Program, value_number

# A longer formula gets a name where it is used. Otherwise each operation could double the text.
_LONGEST_FORMULA = 70

# An operation that is not here is written as a call, such as "sin(x1)".
_PATTERNS = {
    "const": "{}",
    "add": "{} + {}",
    "mul": "{}*{}",
    "scale": "{1}*{0}",
    "power": "signed_power({}, {})",
}


def checked_weights(name: str, given: object, most: int) -> list[Fraction]:
    """One to ``most`` positive fractions."""
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= most:
        raise InputError(f"{name} must be a list of 1 to {most} weights")
    weights = [rational(name, text) for text in given]
    if min(weights) <= 0:
        raise InputError(f"{name} must be positive, got {listed(weights)}")
    return weights


def checked_results(
    name: str, given: object, degrees: list[Fraction], wanted: list[Fraction]
) -> tuple[int, ...]:
    """The numbers of some values of a program, if their ``degrees`` are the ``wanted`` ones."""
    if not isinstance(given, list | tuple) or len(given) != len(wanted):
        raise InputError(f"{name} must be a list of {len(wanted)}, one for each weight")
    results = tuple(value_number(name, k, len(degrees)) for k in given)
    found = [degrees[k] for k in results]
    if found != wanted:
        raise InputError(
            f"the system is not homogeneous: its {name} have the degrees {listed(found)}, "
            f"but the weights ask for {listed(wanted)}"
        )
    return results


def system_equations(
    program: Program, dynamics: Sequence[int], outputs: Sequence[int] = ()
) -> dict[str, str]:
    """The formula of each dxᵢ/dt and yᵢ, after those of their abbreviations."""
    states = len(dynamics)
    arguments = named("x{}", states) + named("u{}", program.arguments - states)
    formulas, abbreviations = _formulas(program, arguments)
    rates = {f"dx{i}/dt": formulas[k] for i, k in enumerate(dynamics, 1)}
    signals = {f"y{i}": formulas[k] for i, k in enumerate(outputs, 1)}
    return abbreviations | rates | signals


def equation_rows(equations: Mapping[str, str]) -> dict[str, str]:
    """Equations as the rows of a summary."""
    return {side: f"= {formula}" for side, formula in equations.items()}


def _formulas(program: Program, arguments: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Each value as a formula in the named arguments, and the abbreviations that those use."""
    formulas = list(arguments)
    abbreviations = {}
    sums = {k for k, instruction in program.instructions.items() if instruction.name == "add"}
    for name, reads, constants in program.instructions.values():
        operands = []
        for k in reads:
            if len(formulas[k]) > _LONGEST_FORMULA:
                abbreviations[f"v{k}"] = formulas[k]
                formulas[k] = f"v{k}"
            needs_brackets = k in sums and name in ("mul", "scale")
            operands.append(f"({formulas[k]})" if needs_brackets else formulas[k])
        pattern = _PATTERNS.get(name, name + "({})")
        formulas.append(pattern.format(*operands, *constants).replace("+ -", "- "))
    return formulas, abbreviations


def listed(items: Sequence[float | Fraction | str]) -> str:
    """Numbers as text, in brackets."""
    return f"({', '.join(map(str, items))})"


def named(pattern: str, count: int) -> list[str]:
    """So many names, with the numbers from 1 in the ``pattern``."""
    return [pattern.format(i + 1) for i in range(count)]
