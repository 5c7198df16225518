"""The paper's estimate and the true gain, over the gain scaling L."""

import contextlib

import numpy as np
from matplotlib.axes import Axes

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.estimate import estimate_gain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import DifferentiatorLike
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.tuning.tune import tune

from .figure import axes_or_new

# The multiples of L at which the paper's estimate is drawn. It has a kink, so it needs many.
_FACTORS = np.geomspace(0.5, 2, 49)
# The true gain is smooth and costs a fit, so it is drawn at one in this many, L itself among them.
_FITTED_ONE_IN = 3


@in_float64
def plot_scaling(
    differentiator: DifferentiatorLike, ax: Axes | None = None, *, progress: bool = False
) -> Axes:
    """The true gain under the paper's estimate, as L moves by a factor 2 each way, at order 2.

    The true gain is γ̂ of a spline, an upper bound within about 1%. The estimate has the β and ã
    that suit it best. ``differentiator`` may be a result, whose output and inputs then count.
    """
    keys = ("output", "inputs") if hasattr(differentiator, "inputs") else ()
    channels = {key: getattr(differentiator, key) for key in keys}
    system = problem_of(differentiator).system
    if not isinstance(system, Differentiator) or system.order != 2:
        raise InputError("the paper's estimate is for differentiators of order 2")
    ax = axes_or_new(ax)

    def curve(storage: Storage | str, scalings: np.ndarray) -> np.ndarray:
        gammas = np.full(len(scalings), np.nan)
        with progress_bar("curve", len(scalings), progress, "point") as bar:
            for i, L in enumerate(scalings):
                # A point without a bound is a gap in the curve.
                with contextlib.suppress(ConvergenceError):
                    gammas[i] = estimate_gain(system.replace(L=L), storage, **channels).gamma_hat
                bar.update()
        return gammas

    scalings = system.L * _FACTORS
    fitted_at = scalings[::_FITTED_ONE_IN]
    true = curve("spline", fitted_at)
    highest_minimum = np.nanmin(true)
    try:
        paper = tune(system, "lyapunov", progress=progress, **channels)
    except (InputError, ConvergenceError):
        ax.plot([], [], "C1", label="the paper's estimate: none for these gains")
    else:
        best = instance(paper.system, Differentiator, "a Differentiator").L
        with_best = np.sort(np.append(scalings, np.clip(best, scalings[0], scalings[-1])))
        estimate = curve(paper.storage, with_best)
        highest_minimum = max(np.nanmin(estimate), highest_minimum)
        ax.plot(with_best, estimate, "C1", label=f"the paper's estimate, least at $L$ = {best:.3g}")
    ax.plot(fitted_at, true, "C0o-", ms=3, label="the true gain (a bound within 1%)")

    here = np.fmin(getattr(differentiator, "gamma_hat", np.inf), true[len(true) // 2])
    gains = ", ".join(f"{k:.3g}" for k in system.gains)
    label = rf"gains ({gains}): $\gamma \leq$ {rounded_up(here, 4)}"
    ax.plot(system.L, here, "r*", ms=14, mec="white", label=label)
    ax.set(xlabel="gain scaling $L$", ylabel=r"gain $\gamma$ from noise and disturbance to error")
    ax.set(ylim=(0, 2 * highest_minimum), title=f"The gain at $d$ = {system.d:g}")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax
