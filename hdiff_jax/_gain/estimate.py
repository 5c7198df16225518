"""The two entry points for γ̂: one that checks and fits, and one that can be traced."""

import dataclasses

import jax
import jax.numpy as jnp

from .._differentiator import Differentiator
from .._errors import InputError, within
from .._precision import as_arrays, in_float64, require_float64
from .._storage.base import Storage
from .._storage.checks import symmetry_faults
from .._storage.families import as_storage
from .confirm import checked_estimate
from .result import GainEstimate, Status
from .scope import prepared, system_of
from .search import FULL_STEPS, conclude, survey
from .value import Inputs, System

# The tightest tolerance that the solvers can be relied on for, and the loosest that means much.
RTOL_RANGE = (1e-5, 1.0)


@in_float64
def estimate_gain(
    differentiator: Differentiator,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    inputs: Inputs = "both",
    rtol: float = 0.01,
    progress: bool = False,
) -> GainEstimate:
    """An upper bound γ̂ on the homogeneous L2 gain from noise ν and disturbance δ to the error y.

    γ̂ is the least γ for which, at all errors e and all inputs,

        J = ∇V·ė + |y|^(2/r_y) − γ²·(|ν|^(2/r₁) + |δ|^(2/rₙ₊₁)) < 0.

    It is known by search: a second, stronger search of the whole sphere confirms it. Use
    `certify` for a proof, and `search_gain` under ``jit``, ``vmap`` or ``grad``.

    Args:
        differentiator: of order 2 to 4.
        storage: V, or the name of a family. The default is ``"lyapunov"`` at order 2 and
            ``"polynomial"`` above. A family with a ``fit`` is fitted first.
        output: y is the error of this derivative. The default is the last, n − 1.
        inputs: ``"both"``, or ``"noise"`` or ``"disturbance"`` alone.
        rtol: how close a fitted family should come to its best γ̂.
        progress: show progress on stderr.

    Raises:
        InputError: an assumption is broken, or the gains are unstable.
        ConvergenceError: no storage function was found, or the search did not settle.

    >>> round(estimate_gain(Differentiator(d=-0.5, L=1.05)).gamma_hat, 4)
    3.9898
    """
    system, storage = prepared(differentiator, storage, output, inputs)
    rtol = within("rtol", rtol, *RTOL_RANGE)
    if storage.fit == "convex":
        from .convex.fitter import fit_convex

        return fit_convex(system, storage, rtol, progress=progress)
    if storage.fit == "descent":
        from .descent.smoothed import fit_by_descent

        return fit_by_descent(system, storage, rtol, progress)
    return checked_estimate(system, storage._completed(system.diff))


def search_gain(
    differentiator: Differentiator,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    inputs: Inputs = "both",
) -> GainEstimate:
    """γ̂ for one storage function, as a JAX function. See `estimate_gain` for the arguments.

    It composes with ``jit``, ``vmap`` and ``grad`` in every parameter of the differentiator and
    the storage function, and needs float64 switched on. First derivatives come from the implicit
    function theorem at the worst point; second derivatives are not meaningful. A broken
    assumption gives γ̂ = ∞ and a `Status`, so one bad point does not stop a batch.

    >>> with jax.enable_x64(True):
    ...     slope = jax.grad(lambda L: search_gain(Differentiator(L=L)).gamma_hat)(2.0)
    >>> bool(slope > 0)
    True
    """
    require_float64("search_gain")
    system = system_of(differentiator, output, inputs)
    storage = as_storage(storage, differentiator)
    if storage.fit is not None:
        raise InputError(
            f"the {storage.name} family must be fitted first, which cannot be traced: pass "
            "estimate_gain(differentiator, storage).storage, or storage.with_params(params)"
        )
    return _search(*as_arrays((system, storage)))


@jax.jit
def _search(system: System, storage: Storage) -> GainEstimate:
    diff = system.diff
    storage = storage._completed(diff)
    states, side, starts = storage._mesh(diff, 1)
    starts *= -(-states.shape[1] // side)
    peaks, converged, _ = survey(system, storage, states, starts, FULL_STEPS, 0.0)
    gamma, status, point = conclude(system, storage, peaks, converged)
    result = GainEstimate(gamma, status, point, diff, storage, system.output, system.inputs)
    if type(storage) is not Storage:
        return result
    faulty = symmetry_faults(storage, diff).any()
    return dataclasses.replace(
        result,
        gamma_hat=jnp.where(faulty, jnp.inf, result.gamma_hat),
        status=jnp.where(faulty, int(Status.NOT_HOMOGENEOUS), result.status),
    )
