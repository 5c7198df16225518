"""A claim about the gain, and its file. Reading a file parses JSON and checks it, nothing more."""

import dataclasses
import functools
import itertools
import json
import numbers
import os
import reprlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

from .._errors import InputError, finite, positive
from .._files import PathLike, write_text

FORMAT_VERSION = 1
# A fitted spline has some hundreds of knots. The most that are allowed fill half of MAX_BYTES.
MAX_KNOTS = 20_000
MAX_BYTES = 4 * 2**20

PARAMETERS = {"lyapunov": ("beta", "a_tilde"), "spline": ("scale", "knots", "values", "slopes")}
INPUTS = ("both", "noise", "disturbance")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Certificate:
    """The claim that a storage function bounds the gain of a differentiator of order 2 by γ.

    It holds no proof and no verdict: `verify` does the whole proof from these numbers.

    Attributes:
        gamma: γ.
        d, alpha, L: the differentiator, with the gains k₁ = α₁·L and k₂ = α₂·L².
        storage: the family, ``"lyapunov"`` or ``"spline"``.
        params: ``beta`` and ``a_tilde``; or ``scale``, ``knots``, ``values`` and ``slopes``.
        output: the derivative whose error is the output, 0 or 1.
        inputs: ``"both"``, or ``"noise"`` or ``"disturbance"`` with the other one zero.

    >>> Certificate(gamma=4.05, d=-0.5, alpha=[3, 2.598], L=0.975, storage="lyapunov",
    ...             params={"beta": 1, "a_tilde": 16.72}).alpha
    (3.0, 2.598)
    """

    gamma: float
    d: float
    alpha: tuple[float, ...]
    L: float
    storage: str
    params: Mapping[str, Any] = dataclasses.field(hash=False)
    output: int = 1
    inputs: str = "both"

    def __post_init__(self) -> None:
        d, alpha = _number("d", self.d), _numbers("alpha", self.alpha)
        check_order(len(alpha))
        check_family(self.storage)
        if not -1 < d < 1:
            raise InputError(f"d must lie strictly between -1 and 1, got {d!r}")
        if not _is_integer(self.output) or self.output not in (0, 1):
            raise InputError(f"output must be 0 or 1, got {reprlib.repr(self.output)}")
        if self.inputs not in INPUTS:
            raise InputError(
                f"inputs must be both, noise or disturbance, got {reprlib.repr(self.inputs)}"
            )
        self.__dict__.update(
            gamma=positive("gamma", _number("gamma", self.gamma)),
            d=d,
            alpha=tuple(positive("alpha", gain) for gain in alpha),
            L=positive("L", _number("L", self.L)),
            params=_checked_params(self.storage, self.params),
            output=int(self.output),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # The read-only view of the parameters cannot be pickled or copied as it is.
        return functools.partial(type(self), **{**vars(self), "params": dict(self.params)}), ()

    def save(self, path: PathLike) -> None:
        """Write the claim as JSON. Reading it back gives the same numbers, bit for bit."""
        document = {
            "format_version": FORMAT_VERSION,
            "gamma": self.gamma,
            "differentiator": {"d": self.d, "alpha": self.alpha, "L": self.L},
            "output": self.output,
            "inputs": self.inputs,
            "storage": {"name": self.storage, "params": dict(self.params)},
        }
        write_text(path, json.dumps(document, indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a claim. Whatever is not exactly the documented format raises `InputError`."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"expected the path of a certificate, got {type(path).__name__}")
        try:
            document = _read_json(path)
            _check_version(document)
            top = ("format_version", "gamma", "differentiator", "output", "inputs", "storage")
            _, gamma, diff, output, inputs, storage = _entries("the file", document, top)
            d, alpha, L = _entries("differentiator", diff, ("d", "alpha", "L"))
            name, params = _entries("storage", storage, ("name", "params"))
            claim = {"storage": name, "params": params, "output": output, "inputs": inputs}
            return cls(gamma=gamma, d=d, alpha=alpha, L=L, **claim)
        except InputError as error:
            raise InputError(f"cannot use {path} as a certificate: {error}") from None


def check_order(order: int) -> None:
    """Refuse an order that the checker does not cover."""
    if order != 2:
        raise InputError(
            f"proofs cover order 2 only (two values in alpha), got order {order}; "
            "for orders 3 and 4, `hdiff gain` and `hdiff bracket` give searched bounds"
        )


def check_family(storage: Any) -> None:
    """Refuse a storage family that the checker does not cover."""
    if not isinstance(storage, str) or storage not in PARAMETERS:
        raise InputError(
            f"proofs cover the storage families lyapunov and spline, got {reprlib.repr(storage)}"
        )


def _read_json(path: PathLike) -> Any:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is cut short or is not JSON ({error}); `hdiff certify --out` writes a new one"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A reader might see the first of two values for gamma, while the second one gets proved."""
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"the key {reprlib.repr(key)} appears twice")
        entries[key] = value
    return entries


def _check_version(document: Any) -> None:
    version = document.get("format_version") if isinstance(document, dict) else None
    if version is None or not _is_integer(version) or version < 1:
        raise InputError(
            f"it needs a format_version, a whole number from 1, got {reprlib.repr(version)}; "
            "`hdiff certify --out` writes a certificate"
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"its format_version {reprlib.repr(version)} is newer than {FORMAT_VERSION}, which "
            "this release reads; upgrade hdiff-jax"
        )


def _entries(name: str, mapping: Any, keys: Sequence[str]) -> list[Any]:
    """The values of exactly these keys. Another key could suggest a claim that is not checked."""
    expected = f"{name} must have exactly the keys {', '.join(keys)}"
    if not isinstance(mapping, Mapping):
        raise InputError(f"{expected}, got {reprlib.repr(mapping)}")
    for key in (*keys, *mapping):
        if (key in keys) != (key in mapping):
            problem = "missing" if key in keys else "unknown"
            raise InputError(f"{expected}; {reprlib.repr(key)} is {problem}")
    return [mapping[key] for key in keys]


def _checked_params(storage: str, params: Any) -> Mapping[str, Any]:
    keys = PARAMETERS[storage]
    given = _entries("params", params, keys)
    if storage == "lyapunov":
        return MappingProxyType({key: _number(key, params[key]) for key in keys})
    scale = positive("scale", _number("scale", given[0]))
    knots, values, slopes = map(_numbers, keys[1:], given[1:])
    if not 1 <= len(knots) == len(values) == len(slopes) <= MAX_KNOTS:
        raise InputError(
            f"knots, values and slopes must have one length, from 1 to {MAX_KNOTS}; "
            f"got {len(knots)}, {len(values)} and {len(slopes)}"
        )
    if knots[0] != 0 or any(a >= b for a, b in itertools.pairwise((*knots, 1.0))):
        raise InputError("the knots must start at 0, increase strictly and stay below 1")
    return MappingProxyType(dict(zip(keys, (scale, knots, values, slopes), strict=True)))


def _is_integer(value: Any) -> bool:
    """JSON has one kind of number, so 1.0 is as good as 1."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _number(name: str, value: Any) -> float:
    value = _plain(value)
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, got {reprlib.repr(value)}")
    return finite(name, value)


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    values = _plain(values)
    if not isinstance(values, list | tuple):
        raise InputError(f"{name} must be a list of numbers, got {reprlib.repr(values)}")
    return tuple(_number(f"{name}[{i}]", value) for i, value in enumerate(values))
