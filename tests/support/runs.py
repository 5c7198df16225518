"""Sampled runs of a design on admissible inputs, to hold against its RMS or peak bound."""

import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd

from .targets import on_host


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


def random_gains(d: float, rng: np.random.Generator) -> hd.Differentiator:
    """For N = D = 1: k₂ from 1.1 to 5, and k₁ from 1.2 to 3.5 times its root."""
    k2 = np.exp(rng.uniform(np.log(1.1), np.log(5)))
    return hd.Differentiator(d, (k2**0.5 * rng.uniform(1.2, 3.5), k2))


def through_c(peak: hd.Peak, folder: Path) -> float:
    """The largest error of the exported C on the witness, as a share of the lower bound."""
    run = peak.witness
    estimates = on_host(hd.export_c(peak.design), folder, run.measured, peak.design.dt)
    return float(abs(estimates[:, peak.output] - run.derivative).max() / peak.lower)


def bang_bang(peak: hd.Peak) -> float:
    """The largest error of inputs that switch between their limits, as a share of the bound."""
    design = peak.design.replace(origin={"noise": peak.noise, "bound": peak.bound})
    share = design.dt / (peak.noise / peak.bound) ** (1 / design.order)
    errors = (sampled_errors(design, *pair, design.dt) for pair in random_inputs(share, 5000))
    return float(max(abs(error).max() for error in errors) / peak.upper)
