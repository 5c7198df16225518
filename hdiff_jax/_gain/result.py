"""What a search for γ̂ returns."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax

from .._differentiator import Differentiator
from .._storage.base import Storage


class Status(enum.IntEnum):
    """How a search ended. With any status but OK, ``gamma_hat`` is +∞."""

    OK = 0
    INVALID_PARAMETERS = 1  # d is out of range, or a parameter is not positive and finite
    NOT_POSITIVE = 2  # V ≤ 0 somewhere
    NOT_DECREASING = 3  # V̇ ≥ 0 somewhere without input: the paper's Assumption 1
    STORAGE_TOO_SMALL = 4  # V̇ + y² ≥ 0 somewhere without input: the paper's Assumption 2
    NOT_HOMOGENEOUS = 5  # V is not even and homogeneous of degree 2 − d
    NOT_CONVERGED = 6  # the ascent did not settle, or numbers left the range of float64


class WorstPoint(NamedTuple):
    """The errors and inputs at which the dissipation inequality is tightest, up to dilation."""

    errors: Any
    noise: Any
    disturbance: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GainEstimate:
    """An upper bound on the homogeneous L2 gain, known by search. It is a pytree.

    Attributes:
        gamma_hat: γ̂, the least γ for which the search found J < 0 everywhere.
        status: a `Status`; an integer array when it comes from `search_gain`.
        worst_point: where J is largest at γ̂.
        differentiator: the differentiator that was analysed.
        storage: the storage function that gives γ̂, with every parameter filled in.
        output: the derivative whose error is the output.
        inputs: "both", "noise" or "disturbance".
        details: figures of the family, such as ``g_max`` and ``M`` for `lyapunov`.
        converged: False if a fitted family stopped short of its tolerance. γ̂ is then still an
            upper bound, but the family may hold a better one.
    """

    gamma_hat: Any
    status: Any
    worst_point: WorstPoint
    differentiator: Differentiator
    storage: Storage
    output: int = dataclasses.field(metadata={"static": True})
    inputs: str = dataclasses.field(metadata={"static": True})
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    converged: bool = dataclasses.field(default=True, metadata={"static": True})

    evidence: ClassVar[str] = "searched"
