"""The pictures of docs/settling.md: super-twisting's stable gains, and a slowest run.

python -m experiments.settling_pictures
"""

import numpy as np
from matplotlib.figure import Figure

import hdiff_jax as hd
from hdiff_jax._gain.settling.inclusion import of_differentiator
from hdiff_jax._gain.settling.slowest import Slowest

from .harness import DOCS

LARGEST_K1, LARGEST_K2 = 5.0, 4.0
# The edge is found to 0.1%, and the proofs start this factor inside it.
HALVINGS, INSIDE = 11, 1.04
LEVELS = (0.7, 1, 1.5, 2, 3, 5, 10, 20, 50)


def super_twisting(k1: float, k2: float) -> hd.Differentiator:
    return hd.Differentiator(d=-1, alpha=(k1, k2))


def last_unstable(k2: float) -> float:
    """The largest k₁ at which a disturbance within 1 is found that makes the error grow."""
    unstable, other = 0.2, 1.5
    for _ in range(HALVINGS):
        middle = (unstable * other) ** 0.5
        try:
            Slowest(of_differentiator(super_twisting(middle, k2), 1.0))
            other = middle
        except hd.UnstableError:
            unstable = middle
    return unstable


def region() -> Figure:
    """The proved constant c, on a grid that follows the edge of stability."""
    k2 = 1 + (LARGEST_K2 - 1) * np.linspace(0.1, 1, 15) ** 2
    edge = np.array([last_unstable(k) for k in k2])
    k1 = np.geomspace(INSIDE * edge, LARGEST_K1, 16, axis=1)
    k2_grid = np.broadcast_to(k2[:, None], k1.shape)
    results = [
        hd.settling_time(super_twisting(*gains), bound=1, rtol=0.02)
        for gains in zip(k1.flat, k2_grid.flat, strict=True)
    ]
    print(f"{len(results)} proofs; the largest gap is {max(x.gap for x in results):.2%}")
    print("k2, last unstable k1:", np.column_stack([k2, edge]).round(3).tolist())

    figure = Figure(figsize=(6.8, 4.4), layout="constrained")
    ax = figure.subplots()
    outline = (
        [0, LARGEST_K1, LARGEST_K1, edge[0], *edge, 0],
        [0.5, 0.5, 1, 1, *k2, LARGEST_K2],
    )
    ax.fill(*outline, color="0.85", label="unstable")
    ax.plot(k1.ravel(), k2_grid.ravel(), ".", color="0.6", markersize=2, label="proved stable")
    logs = np.log([x.upper for x in results]).reshape(k1.shape)
    contours = ax.contour(k1, k2_grid, logs, np.log(LEVELS), colors="C0", linewidths=1)
    ax.clabel(contours, fmt=lambda level: f"{np.exp(level):.3g}", fontsize="small")
    ax.plot([], [], color="C0", linewidth=1, label="$c$")
    ax.plot(1.5, 1.1, "o", color="C3", label="Levant's gains")
    ax.set(xlabel=r"$k_1/\sqrt{D}$", ylabel="$k_2/D$", xlim=(0, LARGEST_K1), ylim=(0.5, LARGEST_K2))
    ax.set_title(r"Super-twisting: $T \leq c\,\sqrt{|e_1|/D + (e_2/D)^2}$")
    ax.legend(fontsize="small", loc="lower right", ncols=4)
    return figure


def main() -> None:
    settling = hd.settling_time(super_twisting(1, 2), (0, 1), bound=1)
    figure = Figure(figsize=(9.5, 4.1), layout="constrained")
    hd.plot_settling(settling, list(figure.subplot_mosaic("ab;ac").values()))
    figure.savefig(DOCS / "settling.png", dpi=90)
    region().savefig(DOCS / "stable_gains.png", dpi=100)


if __name__ == "__main__":
    main()
