"""The engine for many fits of a linear family: the program of `true_gain`, sharded as a search is.

That program has fixed shapes and can give no reason for a failure. So a point stands only if its
fit has *closed*, which is to say that it has met rtol. Every other point goes to the plain fit of
``point_fit``, which decides its row.
"""

import dataclasses
import threading
from concurrent.futures import CancelledError

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.storage.base import Storage, grows, is_built_in
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import Status
from hdiff_jax._gain.upper.true_gain import traced_fit

from .fits import FitEngine
from .parameters import at_point
from .plan import Plan
from .searches import CPU_BATCH_WORK, PointProgram, SearchEngine
from .table import Entry, PointResults, blank_row

# From this many points for each core, the quicker fits make up for the longer compilation.
# experiments/bench_sweep.py measures both.
_POINTS_A_CORE = 400
# Above this order, linear algebra takes nearly all of a fit's time, and tracing saves none of it.
_HIGHEST_ORDER = 2


def tracing_pays(plan: Plan, points: int, cores: int) -> bool:
    """Whether this many points of the plan can be fitted under a trace, and are done sooner."""
    family = plan.storage
    if family.fit != "convex" or plan.tuning is not None:
        return False
    if not is_built_in(family) and type(family).check is not Storage.check:
        return False  # A user's own `check` may refuse a fitted member, and needs plain numbers.
    return plan.system.order <= _HIGHEST_ORDER and points >= _POINTS_A_CORE * cores


@dataclasses.dataclass(frozen=True)
class _FitProgram:
    """The `PointProgram` of a fit. Its status is OK only if a plain fit would call it converged."""

    output: int | None
    inputs: Inputs
    rtol: float

    def __call__(self, system: AnySystem, family: Storage) -> list[Array]:
        problem = problem_of(system, self.output, self.inputs)
        problem, family = as_arrays((problem, family.complete(system)))
        fit = traced_fit(problem, family, self.rtol, with_slopes=False)
        gamma = fit.kept.gamma_hat
        closed = fit.converged(grows(family)) & (gamma < np.inf)
        return [jnp.where(closed, float(Status.OK), float(Status.NOT_CONVERGED)), gamma]


class TracedFitEngine(SearchEngine):
    """A `SearchEngine` with a fit at each point, and a `FitEngine` for those that do not close."""

    def __init__(self, plan: Plan, cores: int, most_devices: int | None) -> None:
        super().__init__(plan, cores, most_devices)
        # Its workers start only when it gets its first point.
        self._plain = FitEngine(plan, cores)
        self._handing_over = threading.Lock()
        self._traceable = True
        self._stopped = False

    def _program(self) -> PointProgram:
        return _FitProgram(self._plan.output, self._plan.inputs, self._plan.rtol)

    def _point_work(self, system: AnySystem, storage: Storage) -> int:
        """One fit fills a CPU's batch, as vmap slows a fit there."""
        return CPU_BATCH_WORK

    @in_float64
    def _compute(self, index: np.ndarray) -> PointResults:
        admitted = index[[self._is_admitted(number) for number in index]]
        closed_row = blank_row(self._plan)
        closed_row.update(status="ok", converged=True)
        rows = {
            number: closed_row | {"gamma_hat": gamma}
            for number, gamma in self._closed_bounds(admitted).items()
        }

        left_open = [number for number in index.tolist() if number not in rows]
        futures = {}
        with self._handing_over:
            for number in left_open:
                if self._stopped:
                    raise CancelledError
                futures[number] = self._plain.submit(np.array([number]))
        for number, future in futures.items():
            rows[number] = {name: column[0] for name, column in future.result().columns.items()}
        return PointResults.of_rows(rows)

    def _is_admitted(self, number: int) -> bool:
        """Whether a point passes those checks of `estimate_gain` that need plain numbers."""
        plan = self._plan
        try:
            system, family = at_point(plan.system, plan.storage, plan.point(number))
            checked_storage(family, problem_of(system).system)
        except InputError:
            return False
        return True

    def _closed_bounds(self, index: np.ndarray) -> dict[int, Entry]:
        """γ̂ by the point's number, for those among ``index`` at which the traced fit closes."""
        if not self._traceable or not len(index):
            return {}
        try:
            numbers, columns = super()._compute(index)
        except Exception:
            if self._compiled or is_built_in(self._plan.storage):
                raise
            # A user's method needs plain numbers. Any other fault, the plain fit will meet again.
            self._traceable = False
            return {}
        outcomes = zip(numbers, columns["status"], columns["gamma_hat"], strict=True)
        return {number: gamma for number, status, gamma in outcomes if status == "ok"}

    def close(self) -> None:
        # First the workers, as the threads may be waiting for them.
        self._stopped = True
        self._plain.close()
        super().close()
