"""A check of any upper bound at random points, which shares only V with the sphere search."""

import jax
import numpy as np

import hdiff_jax as hd

from .reference import spow

_BATCH = 20_000


def largest_violation(
    estimate: hd.GainEstimate, points: int, gamma: float | None = None, seed: int = 0
) -> float:
    """The greatest J or −V at random points, each as a share of its terms. A bound keeps it < 0.

    A third of the noises lie close to 0, and a third close to −e₁. δ is the worst there is.
    """
    diff, gamma = estimate.differentiator, gamma or estimate.gamma_hat
    d, n, k, random = diff.d, diff.order, diff.gains, np.random.default_rng(seed)
    r = 1 - (n - np.arange(1, n + 2)) * d
    slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda e: estimate.storage(diff, e))))
    worst = -np.inf
    for _ in range(-(-points // _BATCH)):
        z = random.normal(size=(_BATCH, n))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        e = spow(z, r[:n] ** random.integers(2, size=(_BATCH, 1))) * np.append(1, k[:-1])
        kind = random.integers(3, size=_BATCH)
        offset = spow(random.normal(size=_BATCH), r[0])
        offset *= np.where(kind == 0, 1, 10 ** random.uniform(-10, 0.5, _BATCH))
        nu, w = np.where(kind == 2, [offset - e[:, 0], offset], [offset, offset + e[:, 0]])
        with jax.enable_x64(True):
            value, p = map(np.asarray, slopes(e))
        delta = spow((1 + d) * p[:, -1] / (2 * gamma**2), (1 + d) / (1 - d))
        rate = np.column_stack([e[:, 1:], delta]) - k * spow(w[:, None], r[1:] / r[0])
        cost = np.abs(e[:, estimate.output]) ** (2 / r[estimate.output])
        price = gamma**2 * (np.abs(nu) ** (2 / r[0]) + np.abs(delta) ** (2 / r[-1]))
        j = ((p * rate).sum(axis=1) + cost - price) / (np.abs(p * rate).sum(axis=1) + cost + price)
        worst = np.max([worst, j.max(), -np.sign(value).min()])
    return float(worst)
