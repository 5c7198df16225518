"""How the commands for the gain describe a `GainEstimate`."""

from typing import Any

from hdiff_jax._core.bounds import rounded_up

from .report import differentiator_fields, differentiator_row, listed


def _named(params: Any) -> dict[str, Any]:
    from hdiff_jax._core.precision import named_leaves

    return dict(named_leaves(params, bare=""))


def _assignments(numbers: dict[str, Any], digits: int) -> list[str]:
    shown = (
        f"({listed(x.flat)})" if getattr(x, "ndim", 0) else f"{x:.{digits}g}"
        for x in numbers.values()
    )
    return [f"{name or 'params'} = {x}" for name, x in zip(numbers, shown, strict=True)]


def system_fields(result: Any) -> dict[str, Any]:
    """The JSON keys that describe the differentiator or the system."""
    system = result.system
    if result.output is not None:
        return {**differentiator_fields(system), "output": result.output}
    from hdiff_jax._core.tracing.static import static_paths

    # JSON has no form for a model with functions in it, so its numbers go by name.
    params = _named(system.params) if static_paths(system.params) else system.params
    return {"order": system.order, "d": system.degree, "p": system.p, "system": params}


def estimate_fields(result: Any) -> dict[str, Any]:
    """All JSON keys."""
    return {
        "gamma_hat": result.gamma_hat,
        "evidence": result.evidence,
        "status": result.status.name.lower(),
        "converged": result.converged,
        **system_fields(result),
        "inputs": result.inputs,
        "storage": result.storage.name,
        **result.details,
        "params": _named(result.storage.params),
        "worst_point": result.worst_point._asdict(),
    }


def problem_rows(result: Any) -> dict[str, str]:
    """The summary rows for the system, its inputs and output, and the storage function."""
    system, params = result.system, _named(result.storage.params)
    numbers = result.details or {k: v for k, v in params.items() if type(v) is float}
    storage = {"storage": ", ".join([result.storage.name, *_assignments(numbers, 8)])}
    if result.output is None:
        described = [f"order {system.order}", f"d = {system.degree:.6g}"]
        described += _assignments(_named(system.params), 6)
        gain = f"homogeneous L{system.p:g}, from all inputs to all outputs"
        return {"system": ", ".join(described), "gain": gain, **storage}
    source = "noise and disturbance" if result.inputs == "both" else f"{result.inputs} alone"
    gain = f"from {source} to the error of derivative {result.output}"
    return {**differentiator_row(system), "gain": gain, **storage}


def estimate_rows(result: Any) -> dict[str, str]:
    """All summary rows."""
    x, *inputs = result.worst_point
    if result.output is None:
        point = f"x = ({listed(x)}), u = ({listed(*inputs)})"
    else:
        point = f"e = ({listed(x)}), noise = {inputs[0]:.6g}, disturbance = {inputs[1]:.6g}"
    bound = f"{rounded_up(result.gamma_hat)} (upper bound, {result.evidence})"
    rows = {**problem_rows(result), "gamma_hat": bound, "worst point": point}
    return rows | search_note(result)


def search_note(result: Any) -> dict[str, str]:
    """A summary row that names the proof, if a searched bound rests on a user's function."""
    from hdiff_jax._gain.storage.base import is_built_in

    is_system = result.output is None
    if not is_system and is_built_in(result.storage):
        return {}
    note = "a search can miss a narrow feature of your function; `hdiff certify` "
    most = 2 if is_system else 3
    note += (
        "proves the bound" if result.system.order <= most else f"proves up to {most} states only"
    )
    return {"note": note}
