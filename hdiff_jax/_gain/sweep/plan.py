"""What a sweep is to compute. ``planning`` makes it, and all other modules only read it."""

import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Inputs

from .parameters import at_point

TuningMethod: TypeAlias = Literal["optax", "bisection"]
# [low, high] for one parameter, each a number or a list of them.
Limits: TypeAlias = list[float] | list[list[float]]

# With d = 0, this value for every other parameter makes a valid differentiator of any order. It
# enters the digests in resume folders, and so must stay.
_STAND_IN = 0.5


class TuningPlan(NamedTuple):
    """Checked arguments of `tune`. A resume folder stores them under these names, in this form."""

    free: tuple[str, ...]
    bounds: Limits | dict[str, Limits] | None  # a bare pair for a differentiator
    method: TuningMethod
    steps: int | None


@dataclasses.dataclass(frozen=True)
class Plan:
    """A grid whose points are numbered in C order over its axes.

    Attributes:
        system, storage: each point differs from these in its parameters only.
        names: every parameter, in the order of a table's columns.
        axes: the values of each parameter that is swept, shaped (values,).
        fixed: the given parameters that are not swept.
        found: the parameters that each point fills in or tunes. A given value is then its start.
        output, inputs, rtol: as for `estimate_gain`.
        tuning: None, unless each point is tuned.
    """

    system: AnySystem
    storage: Storage
    names: tuple[str, ...]
    axes: dict[str, np.ndarray]
    fixed: dict[str, float]
    found: tuple[str, ...]
    output: int | None
    inputs: Inputs
    rtol: float
    tuning: TuningPlan | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return int(np.prod(self.shape))

    @property
    def fitted(self) -> bool:
        """Whether each point needs an optimisation: a tuning, or a fit of its storage function."""
        return self.tuning is not None or self.storage.fit is not None

    def template(self) -> tuple[AnySystem, Storage]:
        """What all points share, for `at_point` to fill in.

        For a differentiator, stand-ins take the place of all given parameters. So a value that the
        grid overrides, such as a degree without a gain, has no effect on the sweep.
        """
        if not isinstance(self.system, Differentiator):
            return self.system, self.storage
        stand_ins = dict.fromkeys([*self.fixed, *self.axes], _STAND_IN) | {"d": 0.0}
        return at_point(self.system, self.storage, stand_ins)

    def points(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """The given parameters of the points with these numbers, each in the shape of ``index``."""
        fixed = {name: np.full(index.shape, value) for name, value in self.fixed.items()}
        places = np.unravel_index(index, self.shape) if self.axes else ()
        swept = {name: self.axes[name][at] for name, at in zip(self.axes, places, strict=True)}
        return fixed | swept

    def point(self, number: int) -> dict[str, float]:
        """The given parameters of one point."""
        return {name: values.item() for name, values in self.points(np.array([number])).items()}
