"""Regularizers and losses as plain data, for checkpoints that load with `weights_only=True`.

The stored form is `{"name": <class>, "arguments": {<constructor's argument>: <value>}}`, of
built-in types only. Checkpoints hold it, so it never changes. A user's class goes by its module and
name, and its tensors are `{"tensor": <list>, "dtype": <name>}`.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchmtl._opting import able, is_builtin, opts_in

Kind = TypeVar("Kind")

# The modules of a script and of its spawned processes, which go by another name when imported.
SCRIPTS = ("__main__.", "__mp_main__.")


class Storable(ABC):
    """It is rebuilt from its constructor's arguments, so a checkpoint can hold it as plain data.

    Loading imports nothing: it finds the class among those that have been defined.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.CappedL1(0.5, cap=2.0).arguments()
        {'strength': 0.5, 'cap': 2.0}
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        STORABLE[f"{cls.__module__}.{cls.__qualname__}"] = cls

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """By keyword: numbers, text, None, tensors, storables, and lists and dicts of them."""


STORABLE: dict[str, type[Storable]] = {}


def to_config(value: object) -> dict[str, Any]:
    """The plain data of an object. One that is not `Storable` raises a TypeError."""
    kind, own = type(value), able(value, Storable)
    if own is None or not opts_in(kind, Storable):
        raise TypeError(
            f"{value!r} is not one of torchmtl's own and does not name Storable as a base, so it "
            "cannot be stored as plain data. Pass it again when you load."
        )
    return {"name": _name(kind), "arguments": _plain(own.arguments(), not is_builtin(kind))}


def from_config(data: dict[str, Any], base: Callable[..., Kind]) -> Kind:
    """The instance of `base` that `to_config` stored. Only a `Storable` class is ever called."""
    wanted = cast(type, base)
    if not _is_form(data, "name", "arguments"):
        raise ValueError(
            f"A stored {wanted.__name__.lower()} has a name and arguments, but this is {data!r}."
        )
    arguments = {key: _restored(value) for key, value in data["arguments"].items()}
    return cast(Kind, _find(data["name"], wanted)(**arguments))


def _name(kind: type) -> str:
    return kind.__name__ if is_builtin(kind) else f"{kind.__module__}.{kind.__qualname__}"


def _find(name: str, base: type) -> type:
    known = {
        _name(kind): kind
        for kind in STORABLE.values()
        if issubclass(kind, base) and opts_in(kind, Storable) and not inspect.isabstract(kind)
    }
    if name in known:
        return known[name]
    moved = [
        kind
        for other, kind in known.items()
        if "." in other
        and name.endswith(f".{kind.__qualname__}")
        and (name.startswith(SCRIPTS) or other.startswith(SCRIPTS))
    ]
    if len(moved) == 1:
        return moved[0]
    advice = (
        "Import or define that class, with Storable among its bases, before you load."
        if "." in name
        else "It may come from a later version of torchmtl."
    )
    raise ValueError(
        f"The stored {base.__name__.lower()} is {name!r}, which is not one of {sorted(known)}. "
        + advice
    )


def _plain(value: Any, tensors: bool) -> Any:
    if isinstance(value, Storable):
        return to_config(value)
    if isinstance(value, Mapping):
        return {_plain(key, tensors): _plain(each, tensors) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(each, tensors) for each in value]
    if isinstance(value, Tensor) and tensors:
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if isinstance(value, Tensor):
        return value.tolist()
    if hasattr(value, "tolist"):
        return _plain(value.tolist(), tensors)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"An argument is {value!r}, which is not plain data.")


def _restored(value: Any) -> Any:
    if _is_form(value, "name", "arguments"):
        return from_config(value, Storable)
    if _is_form(value, "dtype", "tensor"):
        dtype = vars(torch).get(value["dtype"])
        if not isinstance(dtype, torch.dtype):
            raise ValueError(f"A stored tensor has the dtype {value['dtype']!r}, which is unknown.")
        return torch.tensor(value["tensor"], dtype=dtype)
    if isinstance(value, dict):
        return {key: _restored(each) for key, each in value.items()}
    return [_restored(each) for each in value] if isinstance(value, list) else value


def _is_form(value: Any, label: str, content: str) -> bool:
    if not isinstance(value, dict) or set(value) != {label, content}:
        return False
    return isinstance(value[label], str)
