"""The sphere search against the NumPy/SciPy reference, on seeded random parameters."""

import argparse
from collections.abc import Iterator

import jax
import numpy as np
from tqdm import tqdm

import hdiff_jax as hd

from . import baseline, reference
from .harness import print_table


def random_cases(count: int, seed: int = 0) -> Iterator[tuple]:
    """(d, α, L, β, ã), all admissible. Every second one is within 0.1% of its best L."""
    random = np.random.default_rng(seed)
    for i in range(count):
        d, beta, alpha1 = random.uniform(-0.9, 0.6), *10 ** random.uniform([-1, -0.3], [1, 1])
        g_max = reference.thresholds(d, beta=beta)[0]
        alpha = (alpha1, alpha1**2 / g_max / (1 + 10 ** random.uniform(-2, 1)))
        a_tilde = reference.thresholds(d, alpha, beta)[1] * (1 + 10 ** random.uniform(-4, 1))
        L = 10 ** random.uniform(-0.5, 1)
        if i % 2:
            start, storage = hd.Differentiator(d, alpha, L), hd.lyapunov(beta, a_tilde)
            best = hd.tune(start, storage, free="L", method="bisection").differentiator.L
            L = best * (1 + random.uniform(-1e-3, 1e-3))
        yield d, alpha, L, beta, a_tilde


def main(count: int = 300) -> None:
    errors, timed = [], []
    with jax.enable_x64(True):
        for d, alpha, L, beta, a_tilde in tqdm(random_cases(count), total=count, leave=False):
            found = hd.search_gain(hd.Differentiator(d, alpha, L), hd.lyapunov(beta, a_tilde))
            expected = reference.gamma_hat(d, L, alpha, beta, a_tilde, angles=400, offsets=50)
            errors.append(float(found.gamma_hat) / expected - 1)
            timed.append(baseline.gamma_hat(d, L, alpha, beta, a_tilde) / expected - 1)
            if not abs(errors[-1]) < 1e-6:
                print("differs:", (d, alpha, L, beta, a_tilde), found.gamma_hat, expected)
    header = ["search", "cases", "least γ̂/reference − 1", "greatest", "beyond 1e-6"]
    rows = [
        [name, count, min(x), max(x), int(np.sum(~(np.abs(x) < 1e-6)))]
        for name, x in (("`search_gain`", errors), ("baseline", timed))
    ]
    print_table("The usual search against the reference, which is good to 1e-7", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    main(parser.parse_args().count)
