"""The worst-case input and the errors that it causes."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from hdiff_jax._core.bounds import rounded_down
from hdiff_jax._gain.lower.witness import witness_of

from .figure import panels


def plot_witness(witness: Any, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Draw one period of the input on the first of two ``axes``, and the errors on the second.

    ``witness`` may be a `Bracket`.
    """
    witness = witness_of(witness)
    purpose = "a pair, for the input and for its response"
    inputs, response = panels(axes, [[0], [1]], purpose, sharex=True)
    general = witness.output is None
    labels = ("$u_1$", "$u_2$") if general else (r"noise $\nu$", r"disturbance $\delta$")
    for u, label, width in zip(witness.inputs.T, labels, (1, 1.5), strict=False):
        inputs.plot(witness.t, u, linewidth=width, label=label)
    inputs.set(title=f"Worst-case input: attains {rounded_down(witness.lower, 5)}", ylabel="input")
    for i, error in enumerate(witness.errors.T):
        label = f"${'x' if general else 'e'}_{i + 1}$"
        if i == witness.output:
            response.plot(witness.t, error, "k", linewidth=1.8, label=f"{label} (output)")
        else:
            response.plot(witness.t, error, f"C{i + 2}", linewidth=1, label=label)
    response.set(title="Response", ylabel="state" if general else "error")
    for ax in (inputs, response):
        ax.set(xlabel="time", xlim=(0, witness.period))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return inputs, response
