"""The arguments of regularizers and losses as nested parameters, such as `regularizer__strength`.

These objects are immutable, so setting a parameter builds a new one.
"""

from collections.abc import Iterator
from typing import Any

from torchmtl._opting import opts_in
from torchmtl._storable import Storable


def nested_params(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Every parameter below `name`."""
    for key, member in _members(value).items():
        yield f"{name}__{key}", member
        yield from nested_params(f"{name}__{key}", member)


def with_param(value: Any, path: list[str], new: Any) -> Any:
    """The value with the parameter at `path` replaced. It raises a KeyError if there is none."""
    if not path:
        return new
    (key, *rest), members = path, _members(value)
    if _is_built_from_arguments(value) and not rest:
        # An object may leave out the arguments that are at their defaults.
        if key not in members and key not in getattr(value, "__dataclass_fields__", ()):
            raise KeyError(key)
        members[key] = new
    else:
        members[key] = with_param(members[key], rest, new)
    if _is_built_from_arguments(value):
        return type(value)(**members)
    return members if isinstance(value, dict) else list(members.values())


def _members(value: Any) -> dict[str, Any]:
    """An object's arguments, or the terms of a sum by position, or the parts by name."""
    if _is_built_from_arguments(value):
        return dict(value.arguments())
    if isinstance(value, list | tuple):
        value = {str(position): member for position, member in enumerate(value)}
    if isinstance(value, dict) and any(isinstance(member, Storable) for member in value.values()):
        return dict(value)
    return {}


def _is_built_from_arguments(value: Any) -> bool:
    return isinstance(value, Storable) and opts_in(type(value), Storable)
