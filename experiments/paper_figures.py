"""The four figures of Voß, Moreno and Reger, the true gain beside the first, and their numbers."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_up

from . import paper_simulation
from .harness import output_path, print_table

PRINTED = hd.lyapunov(beta=1, a_tilde=16.72)


def estimates(ax: Axes, degrees: tuple[float, ...]) -> None:
    """γ̂ over L with the printed ã, each curve's minimum, and the H∞ norm."""
    scalings = np.linspace(0.3, 2, 137)
    table = hd.sweep(hd.Differentiator(), PRINTED, over={"d": degrees, "L": scalings})
    for i, d in enumerate(degrees):
        curve = table.gamma_hat.sel(d=d).squeeze().to_numpy()
        ax.plot(scalings, curve, color=f"C{i}", label=f"$d$ = {d:g}")
        ax.plot(scalings[curve.argmin()], curve.min(), "o", color=f"C{i}", ms=4)
    norms = [hd.hinf_norm(hd.Differentiator(0, L=L)) for L in scalings]
    ax.plot(scalings, norms, "k--", lw=1, label=r"$\mathcal{H}_\infty$ norm ($d$ = 0)")
    ax.set(xlabel="gain scaling $L$", xlim=(0.3, 2), yscale="log", ylim=(1, 20))
    ticks = [1, 1.5, 2, 3, 4, 6, 10, 20]
    ax.set_yticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.grid(alpha=0.3)


def estimate_figure() -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    estimates(ax, (-0.9, -0.75, -0.5, -0.25, 0.0))
    ax.set_ylabel(r"estimate $\hat\gamma$")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def true_gain_figure() -> Figure:
    figure, degrees = Figure(figsize=(7.5, 4.6), layout="constrained"), (-0.75, -0.5, -0.25, 0.0)
    ax, scalings = figure.subplots(), [0.3, 0.4, 0.5, 0.6, 0.68, 0.74, 0.8, 0.9, 1.05, 1.3, 1.6, 2]
    estimates(ax, degrees)
    gap = 0.0
    for i, d in enumerate(tqdm(degrees, leave=False)):
        found = [hd.bracket(hd.Differentiator(d, L=L)) for L in scalings]
        gap = max(gap, *(one.gap for one in found))
        bounds = np.array([(one.lower, one.upper) for one in found]).T
        ax.fill_between(scalings, *bounds, color=f"C{i}", alpha=0.45, lw=4)
    ax.plot([], [], color="0.3", label=r"thin: the paper's estimate $\hat\gamma$")
    ax.plot([], [], color="0.3", alpha=0.45, lw=4, label=f"thick: the true gain, to {gap:.1%}")
    ax.set_ylabel(r"homogeneous $\mathcal{L}_2$ gain")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def value_figure() -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    hd.plot_value_function(hd.estimate_gain(hd.Differentiator(L=0.975), PRINTED), figure.subplots())
    return figure


def printed_and_computed() -> Iterator[tuple[str, float, float]]:
    example = hd.estimate_gain(hd.Differentiator(L=1.05))
    yield "max g", 1.389, example.details["g_max"]
    yield "M", 15.72, example.details["M"]
    yield "M at d = −0.9", 15.72, hd.estimate_gain(hd.Differentiator(-0.9)).details["M"]
    as_printed = hd.estimate_gain(hd.Differentiator(L=0.975), PRINTED)
    yield "γ̂ at L = 0.975, ã = 16.72", 3.990, as_printed.gamma_hat
    yield "γ̂ at L = 1.05, ã = M + 1", 3.990, example.gamma_hat
    for name, storage in (("16.72", PRINTED), ("M + 1", hd.lyapunov())):
        best = hd.tune(hd.Differentiator(), storage, free="L", method="bisection")
        yield f"L* with ã = {name}", 0.975, best.differentiator.L
        yield f"γ̂* with ã = {name}", 3.990, best.gamma_hat
    yield from paper_simulation.printed_and_computed()


def main() -> None:
    rows = (
        (name, printed, rounded_up(value, 5) if name.startswith("γ̂") else f"{value:.5g}")
        for name, printed, value in printed_and_computed()
    )
    print_table("The paper's figures", ("quantity", "printed", "computed"), rows)
    for name, draw in {
        "paper_estimates": estimate_figure,
        "paper_value_function": value_figure,
        "paper_error": paper_simulation.error_figure,
        "paper_quotients": paper_simulation.quotient_figure,
        "paper_true_gain": true_gain_figure,
    }.items():
        figure = draw()
        for suffix in ("png", "pdf"):
            figure.savefig(output_path(f"{name}.{suffix}"), dpi=150)


if __name__ == "__main__":
    main()
