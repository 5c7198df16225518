"""The third and fourth figures of Voß, Moreno and Reger, and the numbers of their simulation.

The printed quotients come out at L = 1.05, not at the printed L* = 0.975, so the figures use 1.05.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from hdiff_jax import Differentiator, plot_simulation, simulate

PRINTED_L, MATCHING_L = 0.975, 1.05


def printed_and_computed() -> Iterator[tuple[str, float, float]]:
    """Rows (quantity, printed, computed) for the simulation's quotients."""
    for scaling in (PRINTED_L, MATCHING_L):
        plain, dilated = (simulate(Differentiator(L=scaling), kappa=kappa) for kappa in (1, 2))
        yield f"Γ_T at L = {scaling}", 0.16, plain.ratio_l2
        yield f"Γ_T at L = {scaling}, κ = 2", 0.23, dilated.ratio_l2
        yield f"Γ_h,T at L = {scaling}", 0.92, plain.ratio_l2h
        yield f"Γ_h,T at L = {scaling}, κ = 2", 0.92, dilated.ratio_l2h


def error_figure() -> Figure:
    """y(t) over the first two periods, for half, once and twice the best scaling."""
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    for factor, name in ((0.5, "L*/2"), (1, "L*"), (2, "2L*")):
        run = simulate(Differentiator(L=factor * MATCHING_L))
        label = f"L = {name} = {factor * MATCHING_L:g} (RMS {run.rms_error:.4f})"
        plot_simulation(run, ax, label=label, until=run.t[-1] / 5)
    ax.set_xlabel("time $t$ in s")
    return figure


def quotient_figure() -> Figure:
    """Each quotient of a dilated run over that of the original, with the law that it follows."""
    diff = Differentiator(L=MATCHING_L)
    kappas, line = 2.0 ** np.arange(-3, 4), np.geomspace(1 / 8, 8)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, law, power, quotient, marker, options in (
        (r"$\mathcal{L}_2$, noise alone", r"$\kappa^d$", diff.d, "ratio_l2", "o", {"amplitude": 0}),
        (
            r"$\mathcal{L}_2$, disturbance alone",
            r"$\kappa^{-d}$",
            -diff.d,
            "ratio_l2",
            "s",
            {"noise_amplitude": 0},
        ),
        (r"homogeneous $\mathcal{L}_2$, both inputs", "1", 0, "ratio_l2h", "D", {}),
    ):
        values = np.array([getattr(simulate(diff, kappa=k, **options), quotient) for k in kappas])
        (curve,) = ax.plot(line, line**power, linewidth=1)
        relative = values / values[kappas == 1]
        ax.plot(kappas, relative, marker, color=curve.get_color(), label=f"{name} (line: {law})")
    ax.set_xscale("log", base=2)
    ax.set_xticks(kappas, [f"{kappa:g}" for kappa in kappas])
    ax.set(xlabel=r"dilation $\kappa$", ylabel=r"$\Gamma(\tilde y, \tilde u)\,/\,\Gamma(y, u)$")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center")
    return figure
