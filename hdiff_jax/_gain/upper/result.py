"""What a search for γ̂ returns."""

import dataclasses
import enum
from typing import ClassVar

import jax
import numpy as np

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_plain, is_traced
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.checks import current
from hdiff_jax._gain.systems.kinds import AnySystem, SystemLike
from hdiff_jax._gain.systems.problem import AnyPoint
from hdiff_jax._gain.systems.scope import problem_of

# The tightest tolerance that the solvers can be relied on for, and the loosest that means much.
RTOL_RANGE = (1e-5, 1.0)


class Status(enum.IntEnum):
    """How a search ended. With any status but OK, ``gamma_hat`` is +∞."""

    OK = 0
    INVALID_PARAMETERS = 1  # d is out of range, or a parameter is not positive and finite
    NOT_POSITIVE = 2  # V ≤ 0 somewhere
    NOT_DECREASING = 3  # V̇ ≥ 0 somewhere without input: the paper's Assumption 1
    STORAGE_TOO_SMALL = 4  # V̇ + y² ≥ 0 somewhere without input: the paper's Assumption 2
    NOT_HOMOGENEOUS = 5  # V is not even and homogeneous of degree 2 − d
    NOT_CONVERGED = 6  # the ascent did not settle, or numbers left the range of float64
    NOT_CONTINUOUS = 7  # V has a jump, or a gradient that is not its slope


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GainEstimate:
    """An upper bound on the homogeneous L2 gain, known by search. It is a pytree.

    Attributes:
        gamma_hat: γ̂, the least γ for which the search found J < 0 everywhere.
        status: a `Status`; an integer array when it comes from `search_gain`.
        worst_point: where J is largest at γ̂.
        system: the `Differentiator` or `System` that was analysed. The constructor and
            ``dataclasses.replace`` take it as ``differentiator``, and it has that name too.
        storage: the storage function that gives γ̂, with every parameter filled in.
        output: the derivative whose error is the output; None for a `System`.
        inputs: "both", "noise" or "disturbance".
        details: figures of the family, such as ``g_max`` and ``M`` for `lyapunov`.
        converged: False if a fitted family stopped short of its tolerance. γ̂ is then still an
            upper bound, but the family may hold a better one.
    """

    # These are the types of a plain result. From `search_gain`, every number is a JAX array.
    gamma_hat: float
    status: Status
    worst_point: AnyPoint
    differentiator: AnySystem
    storage: Storage
    output: int | None = dataclasses.field(metadata={"static": True})
    inputs: str = dataclasses.field(metadata={"static": True})
    details: dict[str, float] = dataclasses.field(default_factory=dict)
    converged: bool = dataclasses.field(default=True, metadata={"static": True})

    evidence: ClassVar[str] = "searched"

    @property
    def system(self) -> AnySystem:
        """The `Differentiator` or `System` that was analysed."""
        return self.differentiator

    def __repr__(self) -> str:
        name = type(self).__name__
        is_single = _is_one_number(self.gamma_hat)
        if is_single and self.status != Status.OK:
            return f"{name}(gamma_hat=inf, status={Status(int(self.status)).name})"
        gamma = rounded_up(self.gamma_hat, 6) if is_single else self.gamma_hat
        return (
            f"{name}(gamma_hat={gamma}, evidence={self.evidence!r}, converged={self.converged}, "
            f"storage={self.storage.name!r}, {self.system!r})"
        )


def _is_one_number(leaf: object) -> bool:
    """Whether a leaf is one plain number. JAX also puts batches, tracers and placeholders there."""
    if isinstance(leaf, float):
        return True
    return not is_traced(leaf) and getattr(leaf, "size", None) == 1


def estimate_of(result: SystemLike) -> GainEstimate:
    """The one bound that a result holds, in plain numbers.

    A user's functions in it may read values that have changed since the search. So they are keyed
    anew by what they compute at present (see `current`).
    """
    expected = "what estimate_gain, tune or bracket returns"
    estimate = instance(getattr(result, "estimate", None) or result, GainEstimate, expected)
    if np.ndim(estimate.gamma_hat):
        raise InputError("this is a batch; take one with jax.tree.map(lambda x: x[i], batch)")
    if estimate.status != Status.OK:
        raise InputError(
            f"this search found no bound: its status is {Status(int(estimate.status)).name}"
        )
    if isinstance(estimate.gamma_hat, jax.Array):
        estimate = as_plain(estimate)
    with jax.enable_x64(True):
        system = problem_of(estimate.system).system
        storage = current(estimate.storage, system)
    if system is estimate.system and storage.function == estimate.storage.function:
        return estimate
    return dataclasses.replace(estimate, differentiator=system, storage=storage)
