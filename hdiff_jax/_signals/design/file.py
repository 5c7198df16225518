"""The JSON file of a design.

It holds "format" and "format_version", the degree "d" and the "gains", then the keys of its version
and of all before it, and last the "origin". A design is written in the oldest version that holds
it, so that an older release can read whatever it can run.

Those keys are the fields of `Design`. This module checks the form of a document, and leaves the
values to that class. To store a new field, add a version to `_ADDED_KEYS`.
"""

import json
from collections.abc import Callable, Mapping
from typing import TypeVar

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json, PathLike, read_bytes, write_text
from hdiff_jax._signals.step.start import MovingStart
from hdiff_jax._signals.step.tracking import Tracking
from hdiff_jax._signals.step.uneven import Uneven

T = TypeVar("T")

FORMAT = "hdiff-design"

# The keys that each version added, in their order in the file. Beside each is the value that a
# file without it stands for, which is the default of that field.
_ADDED_KEYS: dict[int, dict[str, Json]] = {
    1: {"dt": None, "rms_bound": None, "evidence": None},
    2: {
        "peak_bound": None,
        "peak_evidence": None,
        "method": "implicit",
        "period": None,
        "filter_order": 0,
        "known_input": False,
        "tracking": None,
    },
    3: {"moving_start": None, "uneven": None, "time_unit": None},
}
FORMAT_VERSION = max(_ADDED_KEYS)

# The keys that hold null, or an object with the fields of this class.
_PARTS: dict[str, type[Tracking | MovingStart | Uneven]] = {
    "tracking": Tracking,
    "moving_start": MovingStart,
    "uneven": Uneven,
}

# A design file has about 500 bytes. One of over this size is something else.
_MAX_BYTES = 2**20


def write_design(
    path: PathLike, differentiator: Differentiator, fields: Mapping[str, object]
) -> None:
    """Write the design that has this differentiator, and these other ``fields``."""
    document = as_document(differentiator, fields)
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def read_design(path: PathLike, make: Callable[..., T]) -> T:
    """The design in a file. ``make`` is the class `Design`."""
    try:
        return from_document(json.loads(read_bytes(path, _MAX_BYTES)), make)
    except (ValueError, OverflowError, RecursionError) as error:
        cause = error if isinstance(error, InputError) else f"it is not valid JSON ({error})"
        raise InputError(f"{path} is not a usable design file: {cause}") from None


def as_document(differentiator: Differentiator, fields: Mapping[str, object]) -> dict[str, object]:
    """What the file holds, as a dictionary."""
    version = _oldest_version(fields)
    document: dict[str, object] = {
        "format": FORMAT,
        "format_version": version,
        "d": float(differentiator.d),
        "gains": differentiator.gains.tolist(),
    }
    for key in [*_keys(1, version), "origin"]:
        value = fields[key]
        if isinstance(value, Tracking | MovingStart | Uneven):
            value = value._asdict()
        elif isinstance(value, Mapping):
            value = dict(value)
        document[key] = value
    return document


def from_document(document: object, make: Callable[..., T]) -> T:
    """The design in a ``document`` that nothing has checked yet. ``make`` is the class `Design`."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f'it lacks "format": "{FORMAT}"; make one with hdiff design --out or hdiff diff '
            "--save-design"
        )
    version = document.get("format_version")
    # ``type`` and not ``isinstance``, here and below, since Python takes true for the integer 1.
    if type(version) is not int or version not in _ADDED_KEYS:
        raise InputError(
            f"its format_version is {version!r}, and this release reads 1 to {FORMAT_VERSION}; "
            "a newer file needs a newer hdiff-jax"
        )
    d = document.get("d")
    gains = document.get("gains")
    if not isinstance(gains, list) or any(type(x) not in (int, float) for x in (d, *gains)):
        raise InputError('it needs a number "d" and a list of numbers "gains"')
    origin = document.get("origin", {})
    if not isinstance(origin, dict):
        raise InputError('"origin" must be an object')
    fields = _fields_of(document, version)
    gains = [positive(f"the gain k{i}", gain) for i, gain in enumerate(gains, start=1)]
    return make(Differentiator(document["d"], gains), origin=origin, **fields)


def _fields_of(document: Mapping[str, object], version: int) -> dict[str, object]:
    """The values of the keys that this ``version`` has, with each part as its class."""
    # The keys of version 1 may be left out. A later one that is misspelt or lost would silently
    # change what runs.
    lacking = [key for key in _keys(2, version) if key not in document]
    if lacking:
        raise InputError(f"it lacks {', '.join(lacking)}, which version {version} has")
    fields = {key: document.get(key) for key in _keys(1, version)}
    for key, kind in _PARTS.items():
        part = fields.get(key)
        if part is None:
            continue
        if not isinstance(part, dict) or part.keys() != set(kind._fields):
            raise InputError(f'"{key}" must be null or hold {", ".join(kind._fields)}')
        fields[key] = kind(**part)
    for key in ("evidence", "peak_evidence"):
        one_of(key, fields.get(key), ("searched", "proved", None))
    return fields


def _oldest_version(fields: Mapping[str, object]) -> int:
    """The last version that added a key which these ``fields`` need."""
    needed = 1
    for version, added in _ADDED_KEYS.items():
        if any(fields[key] != default for key, default in added.items()):
            needed = version
    return needed


def _keys(first: int, last: int) -> list[str]:
    """The keys that the versions from ``first`` to ``last`` added."""
    return [key for version in range(first, last + 1) for key in _ADDED_KEYS[version]]
