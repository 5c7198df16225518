"""How the commands for the gain describe a `GainEstimate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_up

from .report import Fields, Summary, differentiator_fields, differentiator_row, listed

if TYPE_CHECKING:
    from hdiff_jax._core.types import PyTree, Real


def estimate_fields(result: hd.GainEstimate) -> Fields:
    """All JSON keys."""
    return {
        "gamma_hat": result.gamma_hat,
        "evidence": result.evidence,
        "status": hd.Status(int(result.status)).name.lower(),
        "converged": result.converged,
        **system_fields(result),
        "inputs": result.inputs,
        "storage": result.storage.name,
        **result.details,
        "params": _named(result.storage.params),
        "worst_point": result.worst_point._asdict(),
    }


def system_fields(result: hd.GainEstimate) -> Fields:
    """The JSON keys that describe the differentiator or the system."""
    from hdiff_jax._core.tracing.static import static_paths

    system = result.system
    if isinstance(system, hd.Differentiator):
        return {**differentiator_fields(system), "output": result.output}
    # JSON has no form for a model with functions in it, so its numbers go by name.
    params = _named(system.params) if static_paths(system.params) else system.params
    return {"order": system.order, "d": system.degree, "p": system.p, "system": params}


def estimate_rows(result: hd.GainEstimate) -> Summary:
    """All summary rows."""
    return {
        **problem_rows(result),
        "gamma_hat": f"{rounded_up(result.gamma_hat)} (upper bound, {result.evidence})",
        "worst point": _worst_point(result),
        **search_note(result),
    }


def problem_rows(result: hd.GainEstimate) -> Summary:
    """The summary rows for the system, its inputs and output, and the storage function."""
    system = result.system
    if isinstance(system, hd.Differentiator):
        source = "noise and disturbance" if result.inputs == "both" else f"{result.inputs} alone"
        rows = differentiator_row(system)
        rows["gain"] = f"from {source} to the error of derivative {result.output}"
    else:
        described = [f"order {system.order}", f"d = {system.degree:.6g}"]
        rows = {"system": ", ".join(described + _assignments(_named(system.params), digits=6))}
        rows["gain"] = f"homogeneous L{system.p:g}, from all inputs to all outputs"

    params = _named(result.storage.params)
    scalars = {name: value for name, value in params.items() if type(value) is float}
    shown = _assignments(result.details or scalars, digits=8)
    rows["storage"] = ", ".join([result.storage.name, *shown])
    return rows


def search_note(result: hd.GainEstimate) -> Summary:
    """A summary row that names the proof, if a searched bound rests on a user's function."""
    from hdiff_jax._gain.storage.base import is_built_in

    is_system = isinstance(result.system, hd.System)
    if not is_system and is_built_in(result.storage):
        return {}
    most = 2 if is_system else 3
    offer = (
        "proves the bound" if result.system.order <= most else f"proves up to {most} states only"
    )
    return {"note": f"a search can miss a narrow feature of your function; `hdiff certify` {offer}"}


def _worst_point(result: hd.GainEstimate) -> str:
    from hdiff_jax._gain.systems.problem import WorstPoint

    point = result.worst_point
    if isinstance(point, WorstPoint):
        inputs = f"noise = {point.noise:.6g}, disturbance = {point.disturbance:.6g}"
        return f"e = ({listed(point.errors)}), {inputs}"
    return f"x = ({listed(point.state)}), u = ({listed(point.inputs)})"


def _named(params: PyTree) -> dict[str, Real]:
    """The numbers of a pytree by name. A bare one has the empty name."""
    from hdiff_jax._core.tracing.static import named_leaves

    return dict(named_leaves(params, bare=""))


def _assignments(numbers: Mapping[str, Real], digits: int) -> list[str]:
    """The text "name = value" for each. An array is listed with fewer ``digits``."""
    import numpy as np

    assignments = []
    for name, value in numbers.items():
        shown = f"({listed(np.ravel(value))})" if np.ndim(value) else f"{value:.{digits}g}"
        assignments.append(f"{name or 'params'} = {shown}")
    return assignments
