"""The pictures of docs/tutorial.md, and the figures that it quotes."""

from matplotlib.figure import Figure

import hdiff_jax as hd

from .harness import DOCS


def main() -> None:
    example = hd.Differentiator(d=-0.5, L=0.975)
    paper = hd.estimate_gain(example, hd.lyapunov(beta=1, a_tilde=16.72))
    found = hd.bracket(example)
    tuned = hd.tune(hd.Differentiator(), "spline", free="gains")
    loose = hd.tune(hd.Differentiator())
    print(paper, found, found.witness, tuned, hd.bracket(tuned.differentiator), sep="\n")
    print(hd.certify(found), hd.certify(tuned), loose, hd.bracket(loose.differentiator), sep="\n")

    sizes = {"value_function": (6.4, 4), "worst_case": (9.6, 4.4), "true_gain": (6.4, 4)}
    figures = {name: Figure(figsize=size, layout="constrained") for name, size in sizes.items()}
    hd.plot_value_function(paper, figures["value_function"].subplots())
    axes = figures["worst_case"].subplot_mosaic("ac;bc")
    hd.plot_witness(found, [axes["a"], axes["b"]])
    hd.plot_level_sets(found, axes["c"])
    hd.plot_scaling(tuned, figures["true_gain"].subplots())
    for name, figure in figures.items():
        figure.savefig(DOCS / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
