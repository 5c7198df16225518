"""The worst-case input and the response to it."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from hdiff_jax._core.bounds import rounded_down
from hdiff_jax._gain.bracket import Bracket
from hdiff_jax._gain.lower.witness import Witness, witness_of
from hdiff_jax._gain.systems.notation import notation_of

from .figure import panels


def plot_witness(
    witness: Witness | Bracket, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """Draw one period of the input on the first of two ``axes``, and the states on the second.

    ``witness`` may be a `Bracket`.
    """
    witness = witness_of(witness)
    purpose = "a pair, for the input and for its response"
    inputs, response = panels(axes, "a;b", purpose, sharex=True)
    notation = notation_of(witness)
    for u, label, width in zip(witness.inputs.T, notation.input_labels, (1, 1.5), strict=False):
        inputs.plot(witness.t, u, linewidth=width, label=label)
    inputs.set(title=f"Worst-case input: attains {rounded_down(witness.lower, 5)}", ylabel="input")
    for i, state in enumerate(witness.states.T):
        label = f"${notation.state_letter}_{i + 1}$"
        if i == witness.output:
            response.plot(witness.t, state, "k", linewidth=1.8, label=f"{label} (output)")
        else:
            response.plot(witness.t, state, f"C{i + 2}", linewidth=1, label=label)
    response.set(title="Response", ylabel=notation.state_noun)
    for ax in (inputs, response):
        ax.set(xlabel="time", xlim=(0, witness.period))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return inputs, response
