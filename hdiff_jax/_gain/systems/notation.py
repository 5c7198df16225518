"""What the states and inputs of a result are called, in pictures and in files."""

from typing import NamedTuple, Protocol


class Notation(NamedTuple):
    """The names for one kind of system. A system with one input uses the first of each pair."""

    state_letter: str
    state_noun: str
    input_columns: tuple[str, str]  # in a CSV file
    input_labels: tuple[str, str]  # in a legend


_OF_DIFFERENTIATOR = Notation(
    state_letter="e",
    state_noun="error",
    input_columns=("noise", "disturbance"),
    input_labels=(r"noise $\nu$", r"disturbance $\delta$"),
)
_OF_SYSTEM = Notation(
    state_letter="x",
    state_noun="state",
    input_columns=("u1", "u2"),
    input_labels=("$u_1$", "$u_2$"),
)


class _HasOutput(Protocol):
    @property
    def output(self) -> int | None: ...


def notation_of(result: _HasOutput) -> Notation:
    """The names for a `GainEstimate` or a `Witness`.

    A witness does not hold its system, but only a differentiator's result names an ``output``.
    """
    return _OF_SYSTEM if result.output is None else _OF_DIFFERENTIATOR
