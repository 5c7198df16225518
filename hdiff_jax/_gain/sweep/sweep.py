"""The entry point of a sweep.

Every process of the group runs the same steps. Only the leader reads and writes files, and it
shares the resumed results before the work, and all of them after it.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal

import xarray
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs

from .folder import ResumeFolder
from .group import process_group
from .identity import identity
from .planning import TuningRequest, make_plan
from .schedule import fill_table, quickest_engine
from .table import SweepTable

if TYPE_CHECKING:
    from hdiff_jax._gain.tuning.options import TuningBounds

# More than any one machine has cores, so a larger number is a mistake.
_MAX_WORKERS = 4096


@in_float64
def sweep(
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    over: Mapping[str, ArrayLike],
    output: int | None = None,
    inputs: Inputs = "both",
    tune: bool | str | Iterable[str] | None = False,
    bounds: "TuningBounds" = None,
    method: Literal["optax", "bisection"] = "optax",
    steps: int | None = None,
    rtol: float = 0.01,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> xarray.Dataset:
    """γ̂ at every combination of the values in ``over``, as labelled arrays.

    It uses all local devices and CPU cores. After ``jax.distributed.initialize``, every process
    makes the same call, they share the work, and each gets the whole result. A point that breaks
    an assumption has γ̂ = ∞ and a status. See `estimate_gain` for the arguments not listed here.

    Args:
        differentiator: gives the order, and the parameters that ``over`` does not. It may be a
            `System`, whose scalar params go by their keys.
        over: maps ``"d"``, ``"L"``, ``"alpha1"``, … and the scalar parameters of a storage
            function without a ``fit``, such as ``"beta"`` and ``"a_tilde"``, to a list, which
            becomes a dimension, or to one number. At most 10 million points in all, or 100,000
            if each is tuned or fitted.
        tune: what to tune at each point, as ``free`` in `tune`; True is its default. ``bounds``,
            ``method`` and ``steps`` are passed on. A parameter that is both swept and tuned has
            its starting values in the dimension ``NAME_start``.
        out: a CSV file to write. Finished chunks are kept in the folder ``out + ".resume"``, and
            the same call goes on from them.
        overwrite: replace another sweep or file at ``out``, which is otherwise refused.
        workers: the most cores or devices that this process uses.

    Returns:
        ``gamma_hat``, an upper bound known by search; ``status``, which is ``"ok"`` or names the
        fault; and the parameters that were tuned or filled in. Tuning or fitting adds
        ``converged`` and the ``reason`` for a fault, and tuning adds ``at_bound``.

    >>> from hdiff_jax import Differentiator
    >>> result = sweep(Differentiator(), over={"d": [-1, -0.5], "L": [0.5, 1.05, 2]})
    >>> round(result.gamma_hat.sel(d=-0.5, L=1.05).item(), 2)
    3.99
    >>> result.status.sel(L=2).values.tolist()
    ['invalid_parameters', 'ok']
    """
    # The checks are inside the group, so that the other processes hear of a refusal.
    with process_group() as group, contextlib.ExitStack() as stack:
        request = None
        if tune is not False and tune is not None:
            request = TuningRequest(None if tune is True else tune, bounds, method, steps)
        elif bounds is not None or steps is not None or method != "optax":
            raise InputError("bounds, method and steps are for tuning; say what to tune as well")
        if workers is not None:
            whole("workers", workers, 1, _MAX_WORKERS)
        plan = make_plan(differentiator, storage, over, output, inputs, rtol, request)
        this_sweep = identity(plan)
        group.agree(this_sweep)

        table = SweepTable(plan)
        folder = None
        if out is not None and group.leads:
            folder = ResumeFolder(out)
            stack.enter_context(folder.claimed(this_sweep, overwrite))
            folder.restore(table)
        group.share(table, "resumed")
        resumed = int(table.done.sum())

        computed = 0
        if resumed < plan.size:
            own_share = math.ceil((plan.size - resumed) / group.size)
            with contextlib.closing(quickest_engine(plan, workers, own_share)) as engine:
                computed = fill_table(table, engine, group, folder, progress and group.leads)

        if folder is not None:
            folder.finish(table.dataset(), progress)
        group.share(table, "finished")
        return table.dataset(resumed=resumed, computed=computed)
