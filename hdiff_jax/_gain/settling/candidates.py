"""Pairs of a slow run and a Lyapunov function T, ever closer together, for each number of states.

- With one state both have a closed form.
- With two, the slowest run is found once and for all, and tells the fits of T what to aim for.
- With three, each T gives the next run: the one whose input makes that T fall most slowly.

The runs are computed from a unit vector, and then dilated to the size of the start; ``dilation``
defines these terms. Without a start, the run begins at the worst state of homogeneous norm 1, so
that its time bounds the constant c in T ≤ c·‖x‖^(−d) from below.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.polynomial import polynomial_with

from . import circle
from .dilation import Dilation
from .feedback import FeedbackRuns, Scores
from .inclusion import Inclusion
from .lyapunov_programme import LyapunovFit
from .polynomial_fit import polynomial_fits
from .polynomial_passes import slopes_at
from .settling_run import SettlingRun, run_on_ray, unstable_ray
from .slowest import Slowest
from .spline_fit import spline_fits

# A time of one or two states is lowered by this share, which is far above its numerical error.
_COLLOCATION_ERROR = 1e-6
# The same for three states, where the errors of many steps add up.
_INTEGRATION_ERROR = 1e-5
# An integrated run ends at this share of its first size, and so lacks about that share of its time.
_LEAST_SIZE = 1e-4


class Attained(NamedTuple):
    """A time for which a run avoids the origin."""

    time: float
    run: SettlingRun


Candidates = Iterator[tuple[Attained, LyapunovFit]]


def candidates(inclusion: Inclusion, start: np.ndarray | None, tolerance: float) -> Candidates:
    """For the time from ``start``, (n,), or for the constant c.

    Each programme for T is solved to the relative ``tolerance``. Raises `UnstableError` if it meets
    a solution that does not reach the origin.
    """
    if inclusion.dilation.order == 1:
        return _on_line(inclusion, start)
    if inclusion.dilation.order == 2:
        return _on_circle(inclusion, start, tolerance)
    return _on_sphere(inclusion, start, tolerance)


def _on_line(inclusion: Inclusion, start: np.ndarray | None) -> Candidates:
    """The slowest input is constant, the size changes at a constant rate, and T is size/|rate|."""
    dilation = inclusion.dilation
    size, unit = _at_norm_one(dilation, np.ones(1)) if start is None else dilation.polar(start)
    state = unit * dilation.scales
    outward_speeds = inclusion.velocities(unit)[:, 0] * unit
    u = inclusion.choices[outward_speeds.argmax()]
    growth = outward_speeds.max() * -dilation.degree / dilation.state_weights[0]
    if growth >= 0:
        raise unstable_ray(dilation, state, growth, u)

    run = run_on_ray(dilation, state, growth, u)
    T = polynomial_with(np.array([-1 / growth]), dilation.scales)
    yield _attained(dilation, run, size, _COLLOCATION_ERROR), LyapunovFit(T, -size / growth, state)


def _on_circle(inclusion: Inclusion, start: np.ndarray | None, tolerance: float) -> Candidates:
    dilation = inclusion.dilation
    if start is None:
        angle = None
        sign = 1.0
        slowest = Slowest(inclusion)
        sizes_at_norm_one = 1 / dilation.norm_powers(circle.unit_vectors(slowest.nodes))
        node = int((slowest.times * sizes_at_norm_one).argmax())
        size = float(sizes_at_norm_one[node])
    else:
        size, unit = dilation.polar(start)
        angle, sign = circle.angle_of(unit)
        slowest = Slowest(inclusion, (angle,))
        node = slowest.node_at(angle)

    t, x, u = _dilated(dilation, slowest.run(node), size)
    # The run may be cut off, so its last row does not give the time.
    time = size * slowest.times[node] * (1 - _COLLOCATION_ERROR)
    attained = Attained(time, SettlingRun(t, sign * x, sign * u))
    for fit in spline_fits(inclusion, slowest, angle, tolerance):
        yield attained, fit if start is None else fit._replace(time=fit.time * size)


def _on_sphere(inclusion: Inclusion, start: np.ndarray | None, tolerance: float) -> Candidates:
    dilation = inclusion.dilation
    runs = FeedbackRuns(inclusion)
    size, unit = _at_norm_one(dilation, dilation.scales) if start is None else dilation.polar(start)
    probed = [_attained(dilation, run, size, _INTEGRATION_ERROR) for run in runs.probes(unit)]
    best = max(probed, key=lambda attained: attained.time)

    has_fit = False
    for fit in polynomial_fits(inclusion, start, best.time, tolerance):
        has_fit = True
        if start is None:
            size, unit = _at_norm_one(dilation, fit.worst)
        run = runs.run(unit, _rates_of(fit.T, dilation), _LEAST_SIZE)
        attained = _attained(dilation, run, size, _INTEGRATION_ERROR)
        if attained.time > best.time:
            best = attained
        yield best, fit
    if not has_fit:
        runs.refuse_resonance(unit)


def _rates_of(T: Storage, dilation: Dilation) -> Scores:
    """The scores ∇T·f at scaled states of this ``dilation``. The polynomial has other scales."""
    own_dilation = dataclasses.replace(dilation, scales=T.params["scales"])
    to_own_scales = dilation.scales / own_dilation.scales

    def rates(z: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        own_z = z * to_own_scales
        own_slopes = np.asarray(slopes_at(T, own_dilation, own_z[None]))[0]
        return np.asarray(velocities @ (own_slopes * to_own_scales))

    return rates


def _at_norm_one(dilation: Dilation, state: np.ndarray) -> tuple[float, np.ndarray]:
    """The size and the unit vector of a state, (n,), once it is dilated to the norm 1."""
    _, unit = dilation.polar(state)
    return float(1 / dilation.norm_powers(unit)), unit


def _dilated(dilation: Dilation, run: SettlingRun, size: float) -> SettlingRun:
    """A run from the size 1, as the same solution from this ``size``."""
    return SettlingRun(run.t * size, dilation.dilated(run.x, np.full(len(run.t), size)), run.u)


def _attained(dilation: Dilation, run: SettlingRun, size: float, error: float) -> Attained:
    """A run from the size 1, dilated to ``size``, with its time lowered by the share ``error``."""
    return Attained(size * run.t[-1] * (1 - error), _dilated(dilation, run, size))
