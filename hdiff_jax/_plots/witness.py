"""The worst-case input and the errors that it causes."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from .._errors import InputError
from .._gain.witness import Witness
from .._rounding import rounded_down


def plot_witness(witness: Witness, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Draw one period of the input on the first of two ``axes``, and the errors on the second."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, sharex=True, layout="constrained")[1]
    if isinstance(axes, Axes) or len(axes) != 2:
        raise InputError("axes must be a pair: one for the input and one for its response")
    inputs, response = axes
    inputs.plot(witness.t, witness.noise, linewidth=1, label=r"noise $\nu$")
    inputs.plot(witness.t, witness.disturbance, label=r"disturbance $\delta$")
    inputs.set(title=f"Worst-case input: attains {rounded_down(witness.lower, 5)}", ylabel="input")
    for i, error in enumerate(witness.errors.T):
        is_output = i == witness.output
        response.plot(
            witness.t,
            error,
            color="black" if is_output else f"C{i + 2}",
            linewidth=1.8 if is_output else 1,
            label=f"$e_{i + 1}$" + (" (output)" if is_output else ""),
        )
    response.set(title="Response", ylabel="error")
    for ax in (inputs, response):
        ax.set(xlabel="time", xlim=(0, witness.period))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return inputs, response
