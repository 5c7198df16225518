"""Many fits of a linear family: the program of `true_gain`, sharded as a search is.

That program has fixed shapes and can give no reason for a failure. So a point stands only if it
has closed within rtol, and every other point goes to the plain fit, which decides its row.
"""

import dataclasses
import threading
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.storage.base import Storage, grows, is_built_in
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import Status
from hdiff_jax._gain.upper.true_gain import traced_fit

from .fits import Fits
from .parameters import at_point
from .plan import Plan
from .searches import Searches
from .table import Rows, blank_row

# From this many points for each core, the quicker fits make up for the longer compilation.
_POINTS_A_CORE = 400
# Above this order, linear algebra takes nearly all of a fit's time, and tracing saves none of it.
_HIGHEST_ORDER = 2
# The work of a fit in the units of `Searches`. It fills a CPU's batch, as vmap slows a fit there.
_WORK = 768


def tracing_pays(plan: Plan, points: int, cores: int) -> bool:
    """Whether this many points of the plan can be fitted under a trace, and are done sooner."""
    family = plan.storage
    # A user's own `check` may refuse a fitted member, and needs its plain numbers.
    checks = not is_built_in(family) and type(family).check is not Storage.check
    traceable = family.fit == "convex" and not plan.tunes and not checks
    return traceable and plan.system.order <= _HIGHEST_ORDER and points >= _POINTS_A_CORE * cores


@dataclasses.dataclass(frozen=True)
class Fitted:
    """The status and γ̂ of a point. The status is OK only if a plain fit would call it converged."""

    output: int | None
    inputs: Inputs
    rtol: float

    def __call__(self, system: Any, family: Storage) -> list[Array]:
        problem = problem_of(system, self.output, self.inputs)
        fit = traced_fit(*as_arrays((problem, family.complete(system))), self.rtol, False)
        gamma = fit.kept[0]
        closed = fit.tight & ~(fit.outgrown & grows(family)) & (gamma < np.inf)
        return [jnp.where(closed, float(Status.OK), float(Status.NOT_CONVERGED)), gamma]


class TracedFits(Searches):
    """`Searches` with a fit at each point, and `Fits` for the points that this leaves open."""

    def __init__(self, plan: Plan, cores: int, most_devices: int | None) -> None:
        super().__init__(plan, cores, most_devices, Fitted(**plan.options))
        # Its workers start only when the first point is left open.
        self.plain, self.handing_over = Fits(plan, cores), threading.Lock()
        self.traceable, self.closed = True, False

    def _work(self, system: Any, family: Storage) -> int:
        return _WORK

    @in_float64
    def _run(self, index: np.ndarray) -> Rows:
        bounds = self._bounds(index[[self._admitted(i) for i in index]])
        rows: Rows = {"index": list(bounds)}
        row = blank_row(self.plan) | {"status": "ok", "converged": True}
        rows |= {name: [value] * len(bounds) for name, value in row.items()}
        rows["gamma_hat"] = list(bounds.values())

        left = [np.array([i]) for i in index if i not in bounds]
        with self.handing_over:
            futures = [self.plain.submit(point) for point in left if not self.closed]
        for future in futures:
            for name, values in future.result().items():
                rows[name] += values
        return rows

    def _admitted(self, number: int) -> bool:
        """Whether a point passes those checks of `estimate_gain` that need plain numbers."""
        values = {name: x.item() for name, x in self.plan.points(np.array([number])).items()}
        try:
            system, family = at_point(self.plan.system, self.plan.storage, values)
            checked_storage(family, problem_of(system).system)
        except InputError:
            return False
        return True

    def _bounds(self, index: np.ndarray) -> dict[int, float]:
        """γ̂ by the point's number, where the traced fit closes."""
        if not self.traceable or not len(index):
            return {}
        try:
            rows = super()._run(index)
        except Exception:
            if self.compiled or is_built_in(self.plan.storage):
                raise
            # A user's hook needs plain numbers. Any other fault, the plain fit will meet again.
            self.traceable = False
            return {}
        found = zip(rows["index"], rows["status"], rows["gamma_hat"], strict=True)
        return {number: gamma for number, status, gamma in found if status == "ok"}

    def close(self) -> None:
        # First the workers, as the threads may be waiting for them.
        self.closed = True
        self.plain.close()
        super().close()
