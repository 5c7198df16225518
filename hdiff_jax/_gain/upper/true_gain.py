"""The least γ̂ of a linear family, as a function that JAX can transform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hdiff_jax._core.arguments import within
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays, is_traced, require_float64
from hdiff_jax._core.tracing.first_order import first_order_only
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import as_storage, checked_storage
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of

from .fitter import Fit, Fitter, Found, estimate_from, plain_fitter
from .level import Aim
from .result import RTOL_RANGE
from .search import bisect
from .slopes import log_gain_slopes

_NEEDS_PLAIN_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def true_gain(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    inputs: Inputs = "both",
    rtol: float = 2e-4,
) -> Array:
    """The least γ̂ of a linear family: the true gain, if the family is rich enough.

    The value is a searched upper bound, within ``rtol`` of the family's best. It composes with
    ``jit``, ``vmap`` and ``grad`` in the system's parameters, a differentiator's d included, and
    needs float64. First derivatives are good to about 1% at the default ``rtol``, and to a few
    percent at 0.005. A second derivative raises an error.

    Under ``jit`` or ``vmap`` a failure is ∞ and not an error, and the family grows only once. So
    the value is ∞ also if a still larger family is needed: pass one, such as ``spline(256)``. The
    default family is ``"spline"`` for two states and ``"polynomial"`` otherwise. See
    `estimate_gain` for the other arguments and the errors.

    >>> from hdiff_jax import Differentiator
    >>> with jax.enable_x64(True):
    ...     slope = jax.grad(lambda L: true_gain(Differentiator(L=L)))(1.0)
    >>> bool(0.7 < slope < 0.8)
    True
    """
    require_float64("true_gain")
    rtol = within("rtol", rtol, *RTOL_RANGE)
    problem = problem_of(differentiator, output, inputs)
    family = as_storage(storage, problem.system, tight=True)
    if family.fit != "convex":
        raise InputError("true_gain needs fit='convex'; use search_gain for other families")
    # Defaults such as a polynomial's degree set shapes, so they are read before tracing.
    system = problem.system
    family = family.complete(jax.lax.stop_gradient(system) if is_traced(system) else system)
    return _gain(rtol, first_order_only("true_gain", as_arrays(problem)), as_arrays(family))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gain(rtol: float, problem: Problem, family: Storage) -> Array:
    return _fitted(problem, family, rtol, False)[0]


@functools.partial(_gain.defjvp, symbolic_zeros=True)
def _gain_jvp(
    rtol: float, primals: tuple[Problem, Storage], tangents: tuple[Problem, Storage]
) -> tuple[Array, Array]:
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
        raise InputError(
            "true_gain fits the storage function, so it has no derivative in its params; use "
            "search_gain or smoothed_gain for that"
        )
    gamma, slopes = _fitted(*primals, rtol, True)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    # Leaves that do not move are left out, as the slope in a weight may not exist.
    changes = [jnp.vdot(slope, t) for slope, t in pairs if not isinstance(t, SymbolicZero)]
    return gamma, gamma * sum(changes)


def _fitted(
    problem: Problem, family: Storage, rtol: float, with_slopes: bool
) -> tuple[Array, Problem | None]:
    """γ̂ and, if they are asked for, the slopes of its logarithm."""
    if not is_traced((problem, family)):
        # Plain numbers stay plain in here, even inside a caller's jit.
        with jax.core.eval_context():
            return _plain(*as_arrays((problem, family)), rtol, with_slopes)
    try:
        fit = traced_fit(problem, family, rtol, with_slopes)
    except _NEEDS_PLAIN_NUMBERS as error:
        raise InputError(
            f"a method of the {family.name} family needs plain numbers, so it cannot run under jit "
            "or vmap. Write its start, mesh, basis and grow with jax.numpy, and let their shapes "
            "not depend on values; or apply only grad to true_gain"
        ) from error
    gamma, slopes = fit.kept
    close = (fit.gamma < np.inf) & fit.tight & (~fit.outgrown | fit.largest)
    return jnp.where(close, gamma, np.inf), slopes


def _plain(
    problem: Problem, family: Storage, rtol: float, with_slopes: bool
) -> tuple[Array, Problem | None]:
    # Under grad, the checks that need plain numbers could not be made before.
    problem = as_arrays(problem_of(problem.system, problem.output, problem.inputs))
    family = checked_storage(family, problem.system)
    problem.check()
    fit = plain_fitter(problem, Aim(rtol)).fit(family)
    gamma = np.asarray(estimate_from(problem, fit).gamma_hat)
    least = gamma / (1 + rtol)
    slopes = log_gain_slopes(problem, fit.kept.solution, least) if with_slopes else None
    return jnp.asarray(gamma), slopes


@functools.partial(jax.jit, static_argnums=(2, 3))
def traced_fit(
    problem: Problem, family: Storage, rtol: float, with_slopes: bool
) -> Fit[tuple[Array, Problem | None]]:
    """The fit of traced parameters. It keeps γ̂, and the slopes of its logarithm if asked."""

    def keep(found: Found) -> tuple[Array, Problem | None]:
        solution, (peaks, converged, _) = found
        gamma = bisect(problem, solution.storage, peaks, converged).gamma_hat
        slopes = log_gain_slopes(problem, solution, gamma / (1 + rtol)) if with_slopes else None
        return gamma, slopes

    return Fitter(problem, Aim(rtol), keep).fit(family)
