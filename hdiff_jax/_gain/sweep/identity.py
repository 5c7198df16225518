"""What tells one sweep from another: all that decides its results, as JSON.

A resume folder stores this *identity*, and the processes of a sweep compare theirs. Devices, cores
and processes are no part of it, so those may change between runs.

Folders of earlier releases must go on resuming, so neither keys nor digests may change. A user's
function counts by the program that JAX traces from it, and a built-in family by its name. So no
path of a module and no name of a class is part of an identity.
"""

import hashlib
import json
from typing import NotRequired, TypedDict

import jax
import numpy as np

from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._core.types import Real
from hdiff_jax._gain.storage.base import grows, is_built_in
from hdiff_jax._gain.storage.checks import storage_digest
from hdiff_jax._gain.systems.system import System

from .plan import Plan

# What a message calls the settings that do not go by their keys.
_LABELS = {"free": "what it tunes", "axes": "the order of its axes"}


class AxisIdentity(TypedDict):
    """The values of a swept parameter. The digest decides, and the rest is for messages."""

    count: int
    first: float
    last: float
    sha256: str


class FamilyIdentity(TypedDict):
    """The storage function."""

    name: str
    fit: str | None
    grows: bool
    arrays: str  # a digest of its params
    function: str | None  # a digest of a user's function


class Identity(TypedDict):
    """A sweep. One that tunes also has the fields of `TuningPlan`."""

    parameters: dict[str, float | AxisIdentity]
    axes: list[str]
    storage: FamilyIdentity
    output: int | None
    inputs: str
    rtol: NotRequired[float]  # if it tunes or fits
    system: NotRequired[str]  # a digest, for a `System`


def identity(plan: Plan) -> Identity:
    """The identity, in the form in which it would be read back from a file."""
    system, storage = plan.template()
    family = FamilyIdentity(
        name=storage.name,
        fit=storage.fit,
        grows=grows(storage),
        arrays=_digest(*jax.tree.leaves(storage)),
        function=None if is_built_in(storage) else storage_digest(storage, system),
    )
    axes = {
        name: AxisIdentity(count=len(x), first=x[0], last=x[-1], sha256=_digest(x))
        for name, x in plan.axes.items()
    }
    sweep = Identity(
        parameters={**plan.fixed, **axes},
        axes=list(axes),
        storage=family,
        output=plan.output,
        inputs=plan.inputs,
    )
    if plan.fitted:
        sweep["rtol"] = plan.rtol
    if isinstance(system, System):
        sweep["system"] = _system_digest(system)
    tuning = {} if plan.tuning is None else plan.tuning._asdict()
    return json.loads(json.dumps({**sweep, **tuning}))


def _system_digest(system: System) -> str:
    """Of its functions, and of all its numbers but the scalar params, which are parameters."""
    arrays = [x for x in jax.tree.leaves(hidden(system.params)) if np.ndim(x)]
    weights = system.state_weights, system.input_weights, system.output_weights
    return system._digest + _digest(*arrays, *weights, system.degree, system.p)


def _digest(*arrays: Real) -> str:
    """Of the shapes and the values, the same on every machine."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{np.shape(array)}".encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()


def difference(old: Identity, new: Identity) -> str:
    """In words, the chief way in which the ``old`` sweep differs from the ``new`` one."""
    old_family = old["storage"]["name"]
    new_family = new["storage"]["name"]
    if old_family != new_family:
        return f"its storage family is {old_family}, not {new_family}"
    if old.get("system") != new.get("system"):
        return "its system is another one, or was traced by another version of JAX"

    old_settings = _settings(old)
    new_settings = _settings(new)
    # What is tuned explains other differences, and other differences explain those of the axes.
    names = sorted(old_settings | new_settings, key=lambda name: (name != "free", name == "axes"))
    for name in names:
        before = old_settings.get(name)
        after = new_settings.get(name)
        if before == after:
            continue
        label = _LABELS.get(name, f"its {name}")
        if _shown(before) == _shown(after):
            return f"{label} has other values"
        return f"{label} is {_shown(before)}, not {_shown(after)}"
    return "its storage function is another one, or was traced by another version of JAX"


def _settings(sweep: Identity) -> dict[str, object]:
    """The options and the parameters side by side. A stored identity may hold anything in them."""
    flat = {**sweep, **sweep["parameters"]}
    return {name: value for name, value in flat.items() if name not in ("parameters", "storage")}


def _shown(setting: object) -> str:
    if isinstance(setting, dict):
        return "{count} values from {first} to {last}".format_map(setting)
    return "not set" if setting is None else str(setting)
