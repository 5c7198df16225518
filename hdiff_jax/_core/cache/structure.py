"""The static parts of a call as JSON: the structure of pytrees, and static arguments.

A kept program is found by such a description of its arguments, and its results are put together
from one. It can name only classes and functions of this package. So a user's function, which may
change between runs, is never part of a kept program, and reading a description imports nothing.
"""

import dataclasses
import enum
import functools
import sys
from typing import TypeAlias, cast

Json: TypeAlias = "bool | int | float | str | list[Json] | None"

_PACKAGE = __name__.partition(".")[0]
_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, dict, type(None))}


class NotOurs(Exception):
    """A value has no description."""


def described(value: object) -> Json:
    """A plain value as it is, and anything else as a list that begins with its kind."""
    from jax.tree_util import PyTreeDef

    if value is None or type(value) in (bool, int, float, str):
        return cast(Json, value)
    if type(value) in (tuple, list):
        return [type(value).__name__, *map(described, cast(list, value))]
    if isinstance(value, PyTreeDef):
        return ["tree", described(value.node_data()), *map(described, value.children())]
    if isinstance(value, enum.Enum):
        return ["member", described(type(value)), value.name]
    if isinstance(value, tuple):
        return ["record", described(type(value)), *map(described, value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return ["record", described(type(value)), *map(described, fields)]
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    if _named(module, name) is not value:
        raise NotOurs
    return ["name", module, name]


def rebuilt(description: Json) -> object:
    """The inverse of `described`, but for records: nothing that a file names is called."""
    from jax.tree_util import PyTreeDef, default_registry

    if not isinstance(description, list):
        return description
    kind, *parts = description
    match kind, [rebuilt(part) for part in parts]:
        case "tuple", items:
            return tuple(items)
        case "list", items:
            return items
        case "tree", [node, *children]:
            return PyTreeDef.from_node_data_and_children(default_registry, node, children)
        case "member", [enum.EnumType() as members, str(name)]:
            return members[name]
        case "name", [str(module), str(name)]:
            return _named(module, name)
    raise NotOurs


def is_ours(module: str | None) -> bool:
    """Whether the module with this name is part of the package."""
    return str(module).partition(".")[0] == _PACKAGE


def _named(module: str, name: str) -> object:
    """A built-in container's class, or what a loaded module of ours has defined under a name."""
    if module == "builtins" and name in _CONTAINERS:
        return _CONTAINERS[name]
    if not is_ours(module):
        raise NotOurs
    try:
        value = functools.reduce(getattr, name.split("."), sys.modules[module])
    except (KeyError, AttributeError):
        raise NotOurs from None
    if getattr(value, "__module__", None) != module:
        raise NotOurs
    return value
