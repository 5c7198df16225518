"""The sphere search against the NumPy/SciPy reference, on seeded random parameters."""

import argparse

import jax
import numpy as np
from tqdm import tqdm

import hdiff_jax as hd
from tests.support import reference
from tests.support.searched_bounds import random_cases

from . import baseline
from .harness import print_table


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
