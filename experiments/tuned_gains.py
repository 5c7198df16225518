"""Gains with the least true gain, each between 0.1 and 10, and their brackets."""

import argparse
from collections.abc import Iterator

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up

from .harness import print_table

DEGREES = {2: (-0.9, -0.75, -0.5, -0.25, 0, 0.25, 0.5), 3: (-0.5, -0.25, 0, 0.25), 4: (-0.2, 0)}
# The tolerances of the tuning and of the bracket, by order. At d = 0 both are cheap, and 0.01.
RTOL = {2: (0.01, 0.01), 3: (0.03, 0.01), 4: (0.1, 0.03)}


def rows(orders: list[int]) -> Iterator[tuple]:
    for order in orders:
        for d in DEGREES[order]:
            start, (rtol, gap) = hd.Differentiator(d, order=order), RTOL[order if d else 2]
            storage = "spline" if order == 2 else "polynomial"
            tuned = hd.tune(start, storage, free="gains", rtol=rtol, progress=True)
            gains = [float(f"{k:.3g}") for k in tuned.differentiator.gains]
            found = hd.bracket(hd.Differentiator(d, gains), rtol=gap, progress=True)
            yield (
                *(order, d, ", ".join(f"{k:g}" for k in gains), ", ".join(tuned.at_bound)),
                *(rounded_down(found.lower, 4), rounded_up(found.upper, 4)),
                *(tuned.history["gamma_hat"][0], "yes" if tuned.converged else "no"),
            )


def main(orders: tuple[int, ...] = (2, 3, 4)) -> None:
    header = ["n", "d", "k₁ … kₙ", "on a bound", "lower", "upper", "default gains", "converged"]
    print_table("Tuned gains", header, rows(list(orders)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", choices=DEGREES, default=list(DEGREES))
    main(parser.parse_args().orders)
