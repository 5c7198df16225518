"""Sampled runs against a design's RMS bound.

python -m experiments.bench_signals_design
"""

import functools
import math
import time
import warnings
from collections.abc import Iterator

import numpy as np

import hdiff_jax as hd

from .harness import print_table

NOISE, BOUND = 0.003, 7.0
SHARES = (0.01, 0.25, 2.0)


def sampled_errors(design: hd.Design, noise: np.ndarray, push: np.ndarray, dt: float) -> np.ndarray:
    """The errors of the last derivative, for inputs in [-1, 1] times the design's limits."""
    n = design.order
    # The exact response of n integrators to an n-th derivative that is held between samples.
    chain = [design.origin["bound"] * push]
    for _ in range(n):
        rise = sum(x * dt**k / math.factorial(k) for k, x in enumerate(reversed(chain), start=1))
        chain.append(np.append(0, np.cumsum(rise)[:-1]))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        measured = chain[-1] - design.origin["noise"] * noise
        found = hd.differentiate(measured, dt, design, derivatives=n - 1)[-1]
    return found - chain[1]


def relative_error(design: hd.Design, noise: np.ndarray, push: np.ndarray, share: float) -> float:
    """RMS error over the bound, for inputs in [-1, 1] sampled at ``share`` of the time scale."""
    errors = sampled_errors(design, noise, push, share * design.origin["time_scale"])
    return float(np.sqrt(np.mean(errors[len(push) // 4 :] ** 2)) / design.rms_bound)


def random_inputs(share: float, span: float = 200) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Inputs at their limits that switch at random, quickly or slowly, and a constant push."""
    rng, count = np.random.default_rng(0), int(span / share)
    for mean_hold in (share, 0.5, 2.0, 8.0):
        noise, push = (-1.0) ** np.cumsum(rng.random((2, count)) < share / mean_hold / 2, axis=1)
        yield noise, push
        yield noise, np.ones(count)


def worst_inputs(design: hd.Design, share: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The gain's worst-case input, dilated to fit the limits, then driven against them."""
    diff, origin = design.differentiator, design.origin
    r = diff.weights
    witness = _witness(diff.d, tuple(diff.gains), origin["time_scale"], origin["noise"])
    size = max(
        np.abs(witness.noise).max() ** (1 / r[0]), np.abs(witness.disturbance).max() ** (1 / r[-1])
    )
    t = share * np.arange(int(200 / share)) * size**-diff.d % witness.period
    noise = np.interp(t, witness.t, witness.noise) / size ** r[0]
    push = -np.interp(t, witness.t, witness.disturbance) / size ** r[-1]
    yield noise, push
    yield np.sign(noise), np.sign(push)


@functools.cache
def _witness(d: float, gains: tuple[float, ...], time_scale: float, noise: float) -> hd.Witness:
    r1 = 1 - (len(gains) - 1) * d
    return hd.worst_case_input(hd.Differentiator(d, gains, time_scale * noise ** (d / r1)))


def row(order: int, d: float) -> list[object]:
    start = time.perf_counter()
    design = hd.design(NOISE, BOUND, order=order, d=d)
    cells: list[object] = [order, d, time.perf_counter() - start, design.rms_bound]
    for share in SHARES:
        for inputs in (worst_inputs(design, share), random_inputs(share)):
            cells.append(round(max(relative_error(design, *pair, share) for pair in inputs), 2))
    return cells


def main() -> None:
    kinds = [f"{kind}, dt = {share:g} T" for share in SHARES for kind in ("worst", "random")]
    print_table(
        f"RMS error / bound, at N = {NOISE:g} and D = {BOUND:g}",
        ["order", "d", "design (s)", "bound", *kinds],
        (row(*case) for case in ((2, -0.5), (2, 0.0), (2, 0.25), (3, -0.2))),
    )


if __name__ == "__main__":
    main()
