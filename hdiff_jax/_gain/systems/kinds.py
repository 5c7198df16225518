"""The types of the systems that the gain is computed for, and of what stands for one."""

from typing import Protocol, TypeAlias

from hdiff_jax._core.differentiator import Differentiator

from .system import System

# Both have ``order``, ``degree``, ``p``, ``state_weights``, ``input_weights`` and ``scales``.
AnySystem: TypeAlias = Differentiator | System


class HoldsSystem(Protocol):
    """A `Design`, `GainEstimate`, `Tuning` or `Bracket`."""

    @property
    def differentiator(self) -> AnySystem: ...


class HoldsDesign(Protocol):
    """A result that has a design, such as a `Peak`."""

    @property
    def design(self) -> HoldsSystem: ...


class HoldsEstimate(Protocol):
    """A `Verdict`, which has an estimate if `certify` searched for one."""

    @property
    def estimate(self) -> HoldsSystem | None: ...


# The first argument of a public function. `scope.problem_of` finds the system in it.
SystemLike: TypeAlias = AnySystem | HoldsSystem | HoldsDesign | HoldsEstimate

# The same, for a public function that refuses a `System`.
DifferentiatorLike: TypeAlias = Differentiator | HoldsSystem | HoldsDesign
