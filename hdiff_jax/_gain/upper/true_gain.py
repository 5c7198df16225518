"""The least γ̂ of a linear family, as a function that JAX can transform.

The fit's loops cannot be differentiated, and need not be: its duals give the derivatives (see
`slopes`). So the gain is a function with a derivative rule of its own, and both run one fit. Under
``grad`` alone that fit sees plain numbers, and so raises errors and grows freely. Under ``jit`` or
``vmap`` it is one traced program.
"""

import functools
from typing import NamedTuple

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
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of

from .accuracy import Aim
from .bound import bisect
from .fitter import Candidate, ConvexFit, Fitter
from .plain_fit import estimate_from, plain_fitter
from .result import RTOL_RANGE
from .slopes import log_gain_slopes

# What JAX raises when a traced array is used as a plain number.
_NEEDS_PLAIN_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class FittedGain(NamedTuple):
    """γ̂ and, if they were asked for, the `log_gain_slopes`."""

    gamma_hat: Array
    slopes: Problem | None


def true_gain(
    differentiator: SystemLike,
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
    return _fitted(problem, family, rtol, with_slopes=False).gamma_hat


@functools.partial(_gain.defjvp, symbolic_zeros=True)
def _gain_jvp(
    rtol: float, primals: tuple[Problem, Storage], tangents: tuple[Problem, Storage]
) -> tuple[Array, Array]:
    problem, family = primals
    problem_tangent, family_tangent = tangents
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(family_tangent)):
        raise InputError(
            "true_gain fits the storage function, so it has no derivative in its params; use "
            "search_gain or smoothed_gain for that"
        )
    gamma, slopes = _fitted(problem, family, rtol, with_slopes=True)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(problem_tangent), strict=True)
    # Leaves that do not move are left out, as the slope in a weight may not exist.
    log_change = sum(
        jnp.vdot(slope, tangent)
        for slope, tangent in pairs
        if not isinstance(tangent, SymbolicZero)
    )
    return gamma, gamma * log_change


def _fitted(problem: Problem, family: Storage, rtol: float, with_slopes: bool) -> FittedGain:
    """The plain fit if it can be had, and otherwise the traced one."""
    if not is_traced((problem, family)):
        # Plain numbers stay plain in here, even inside a caller's jit.
        with jax.core.eval_context():
            return _plain_fit(as_arrays(problem), as_arrays(family), rtol, with_slopes)
    try:
        fit = traced_fit(problem, family, rtol, with_slopes)
    except _NEEDS_PLAIN_NUMBERS as error:
        raise InputError(
            f"a method of the {family.name} family needs plain numbers, so it cannot run under jit "
            "or vmap. Write its start, mesh, basis and grow with jax.numpy, and let their shapes "
            "not depend on values; or apply only grad to true_gain"
        ) from error
    return fit.kept._replace(gamma_hat=jnp.where(fit.best_of_family, fit.kept.gamma_hat, np.inf))


def _plain_fit(problem: Problem, family: Storage, rtol: float, with_slopes: bool) -> FittedGain:
    # Under grad, the checks that need plain numbers could not be made before.
    problem = as_arrays(problem_of(problem.system, problem.output, problem.inputs))
    family = checked_storage(family, problem.system)
    problem.check()
    fit = plain_fitter(problem, Aim(rtol)).fit(family)
    gamma = np.asarray(estimate_from(problem, fit).gamma_hat)
    slopes = None
    if with_slopes:
        slopes = log_gain_slopes(problem, fit.kept.solution, least=gamma / (1 + rtol))
    return FittedGain(jnp.asarray(gamma), slopes)


@functools.partial(jax.jit, static_argnums=(2, 3))
def traced_fit(
    problem: Problem, family: Storage, rtol: float, with_slopes: bool
) -> ConvexFit[FittedGain]:
    """The fit of traced parameters."""

    def keep(candidate: Candidate) -> FittedGain:
        solution, ascents = candidate
        gamma = bisect(problem, solution.storage, ascents).gamma_hat
        slopes = None
        if with_slopes:
            slopes = log_gain_slopes(problem, solution, least=gamma / (1 + rtol))
        return FittedGain(gamma, slopes)

    return Fitter(problem, Aim(rtol), keep).fit(family)
