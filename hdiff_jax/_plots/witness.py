"""The worst-case input and the errors that it causes."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from .._errors import InputError
from .._lower.witness import Witness
from .._rounding import rounded_down


def plot_witness(witness: Any, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Draw one period of the input on the first of two ``axes``, and the errors on the second.

    ``witness`` may be a `Bracket`.
    """
    witness = getattr(witness, "witness", witness)
    if not isinstance(witness, Witness):
        raise InputError(f"expected a Witness or a Bracket, got {type(witness).__name__}")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, sharex=True, layout="constrained")[1]
    if isinstance(axes, Axes) or len(axes) != 2:
        raise InputError("axes must be a pair: one for the input and one for its response")
    inputs, response = axes
    general = witness.output is None
    labels = ("$u_1$", "$u_2$") if general else (r"noise $\nu$", r"disturbance $\delta$")
    for u, label, width in zip(witness.inputs.T, labels, (1, 1.5), strict=False):
        inputs.plot(witness.t, u, linewidth=width, label=label)
    inputs.set(title=f"Worst-case input: attains {rounded_down(witness.lower, 5)}", ylabel="input")
    for i, error in enumerate(witness.errors.T):
        is_output = i == witness.output
        response.plot(
            witness.t,
            error,
            color="black" if is_output else f"C{i + 2}",
            linewidth=1.8 if is_output else 1,
            label=f"${'x' if general else 'e'}_{i + 1}$" + (" (output)" if is_output else ""),
        )
    response.set(title="Response", ylabel="state" if general else "error")
    for ax in (inputs, response):
        ax.set(xlabel="time", xlim=(0, witness.period))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return inputs, response
