"""Pairs of a slow run and a Lyapunov function, ever closer together, for each number of states."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.polynomial import polynomial

from . import circle, degrees, knots
from .inclusion import Dilation, Inclusion
from .programme import Fit
from .run import Run, on_ray
from .slowest import Slowest
from .stepped import Scores, Stepper

# An attained time is lowered by this share, which is far above the error of its integration.
_CIRCLE_ERROR, _STEPPED_ERROR = 1e-6, 1e-5
# An integrated run ends when about this share of its time is left.
_TIME_LEFT = 1e-4


class Attained(NamedTuple):
    """A time for which a run avoids the origin. It is from the start, or from a norm of 1."""

    time: float
    run: Run


def search(
    inclusion: Inclusion, start: np.ndarray | None, gap: float
) -> Iterator[tuple[Attained, Fit]]:
    """For the time from ``start``, or for its constant. ``gap`` is what one fit may waste.

    Raises `UnstableError` if it meets a solution that does not reach the origin.
    """
    by_order = {1: _on_line, 2: _on_circle, 3: _on_sphere}
    return by_order[inclusion.dilation.order](inclusion, start, gap)


def _dilated(dilation: Dilation, run: Run, size: float) -> Run:
    """The same solution, so many times as long."""
    return Run(run.t * size, dilation.dilated(run.x, np.full(len(run.t), size)), run.u)


def _on_circle(
    inclusion: Inclusion, start: np.ndarray | None, gap: float
) -> Iterator[tuple[Attained, Fit]]:
    dilation = inclusion.dilation
    if start is None:
        slowest, angle, sign = Slowest(inclusion), None, 1.0
        sizes = 1 / dilation.norm_sizes(circle.unit_vectors(slowest.nodes) * dilation.scales)
        node = int((slowest.times * sizes).argmax())
        size = float(sizes[node])
    else:
        size, unit = dilation.polar(start)
        angle, sign = circle.angle_of(unit)
        slowest = Slowest(inclusion, (angle,))
        node = slowest.node_at(angle)
    t, x, u = _dilated(dilation, slowest.run(node), size)
    attained = Attained(
        size * slowest.times[node] * (1 - _CIRCLE_ERROR), Run(t, sign * x, sign * u)
    )
    for fit in knots.fits(inclusion, slowest, angle, gap):
        yield attained, fit if start is None else fit._replace(bound=fit.bound * size)


def _placed(dilation: Dilation, state: np.ndarray, keep_size: bool) -> tuple[float, np.ndarray]:
    """`Dilation.polar` of a state, or else of its dilation to the norm 1."""
    size, unit = dilation.polar(state)
    return size if keep_size else float(1 / dilation.norm_sizes(unit * dilation.scales)), unit


def _attained(dilation: Dilation, run: Run, size: float) -> Attained:
    return Attained(size * run.t[-1] * (1 - _STEPPED_ERROR), _dilated(dilation, run, size))


def _on_line(
    inclusion: Inclusion, start: np.ndarray | None, gap: float
) -> Iterator[tuple[Attained, Fit]]:
    """With one state the slowest input is constant, and T is a multiple of the size."""
    dilation = inclusion.dilation
    size, unit = _placed(dilation, np.ones(1) if start is None else start, start is not None)
    outward = inclusion.velocities(unit)[:, 0] * unit
    growth = outward.max() * -dilation.degree / dilation.state_weights[0]
    run = on_ray(dilation, unit * dilation.scales, growth, inclusion.inputs[outward.argmax()])
    T = polynomial().with_params(
        {"coefficients": np.array([-1 / growth]), "scales": dilation.scales}
    )
    attained = Attained(size * run.t[-1] * (1 - _CIRCLE_ERROR), _dilated(dilation, run, size))
    yield attained, Fit(T, -size / growth, unit * dilation.scales)


def _on_sphere(
    inclusion: Inclusion, start: np.ndarray | None, gap: float
) -> Iterator[tuple[Attained, Fit]]:
    dilation, stepper = inclusion.dilation, Stepper(inclusion)
    size, unit = _placed(dilation, dilation.scales if start is None else start, start is not None)
    best = max((_attained(dilation, run, size) for run in stepper.probes(unit)), key=_time)
    fit = None
    for fit in degrees.fits(inclusion, start, best.time, gap):
        if start is None:
            size, unit = _placed(dilation, fit.worst, keep_size=False)
        run = stepper.run(unit, _rates_of(fit.storage, dilation), _TIME_LEFT)
        best = max(best, _attained(dilation, run, size), key=_time)
        yield best, fit
    if fit is None:
        stepper.refuse_resonance(unit)


def _rates_of(T: Storage, dilation: Dilation) -> Scores:
    """The scores ∇T·f, for a polynomial that has scales of its own."""
    fitted = dataclasses.replace(dilation, scales=T.params["scales"])
    ratio = dilation.scales / fitted.scales

    def rates(z: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        slopes = np.asarray(degrees.gradients(T, fitted, (z * ratio)[None]))[0]
        return np.asarray(velocities @ (slopes * ratio))

    return rates


def _time(attained: Attained) -> float:
    return attained.time
