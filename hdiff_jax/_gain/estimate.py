"""The two entry points for γ̂: one that checks and fits, and one that can be traced."""

from typing import cast

import jax

from hdiff_jax._core.arguments import within
from hdiff_jax._core.precision import as_arrays, in_float64, require_float64
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import checked_storage, given_member
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.blocks import search_whole
from hdiff_jax._gain.upper.confirm import checked_estimate
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate, Status


@in_float64
def estimate_gain(
    differentiator: SystemLike,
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
        differentiator: of order 2 to 4; or a `System`, or a `Design` or result that holds one.
        storage: V, or the name of a family. The default is ``"lyapunov"`` at order 2 and
            ``"polynomial"`` above, and ``"spline"`` for a `System` of two states. A
            family with a ``fit`` is fitted first.
        output: y is the error of this derivative. The default is the last, n − 1.
        inputs: ``"both"``, or ``"noise"`` or ``"disturbance"`` alone.
        rtol: how close a fitted family should come to its best γ̂.
        progress: show progress on stderr.

    Raises:
        InputError: an assumption is broken, or the gains are unstable.
        ConvergenceError: no storage function was found, or the search did not settle.

    >>> from hdiff_jax import Differentiator
    >>> round(estimate_gain(Differentiator(d=-0.5, L=1.05)).gamma_hat, 2)
    3.99
    """
    problem = problem_of(differentiator, output, inputs)
    storage = checked_storage(storage, problem.system)
    rtol = within("rtol", rtol, *RTOL_RANGE)
    problem.check()
    return estimate(problem, storage, rtol, progress)


def estimate(
    problem: Problem, storage: Storage, rtol: float, progress: bool, target: float | None = None
) -> GainEstimate:
    """`estimate_gain` after its checks. A convex fit may stop once γ̂ is below ``target``."""
    # The fits are imported when they are needed: one brings SciPy with it, and the other optax.
    if storage.fit == "convex":
        from hdiff_jax._gain.upper.plain_fit import fit_convex

        return fit_convex(problem, storage, rtol, progress, target)
    if storage.fit == "descent":
        from hdiff_jax._gain.tuning.descent import fit_by_descent

        return fit_by_descent(problem, storage, rtol, progress)
    return checked_estimate(problem, storage.complete(problem.system))


def search_gain(
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    inputs: Inputs = "both",
) -> GainEstimate:
    """γ̂ for one storage function, as a JAX function. See `estimate_gain` for the arguments.

    It composes with ``jit``, ``vmap`` and ``grad`` in every parameter of the differentiator and
    the storage function, and needs float64 switched on. First derivatives come from the implicit
    function theorem at the worst point; a second derivative raises an error. A broken
    assumption gives γ̂ = ∞ and a `Status`, so one bad point does not stop a batch.

    >>> from hdiff_jax import Differentiator
    >>> with jax.enable_x64(True):
    ...     slope = jax.grad(lambda L: search_gain(Differentiator(L=L)).gamma_hat)(2.0)
    >>> bool(slope > 0)
    True
    """
    require_float64("search_gain")
    problem = problem_of(differentiator, output, inputs)
    member = given_member(storage, problem.system)
    return _search(as_arrays(problem), as_arrays(member))


@jax.jit
def _search(problem: Problem, storage: Storage) -> GainEstimate:
    storage = storage.complete(problem.system)
    _, bound = search_whole(problem, storage)
    # The fields are typed as a plain result has them. Here arrays stand in their place.
    return GainEstimate(
        gamma_hat=cast(float, bound.gamma_hat),
        status=cast(Status, bound.status),
        worst_point=problem.worst_point(bound.x, bound.u),
        differentiator=problem.system,
        storage=storage,
        output=problem.output,
        inputs=problem.inputs,
    )
