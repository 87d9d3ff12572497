"""Regularizers as plain data, for checkpoints that load with `weights_only=True`.

The stored form is `{"name": <class>, "arguments": {<constructor's argument>: <value>}}`, of
built-in types only. Checkpoints hold it, so it never changes.
"""

from typing import Any

from torch import Tensor

from torchmtl import regularizers
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value


def _classes() -> dict[str, type[Value]]:
    exported = {name: getattr(regularizers, name) for name in regularizers.__all__}
    return {name: kind for name, kind in exported.items() if issubclass(kind, Value)}


def to_config(regularizer: Regularizer) -> dict[str, Any]:
    """The plain data of a built-in regularizer. A user's own class raises a TypeError."""
    name = type(regularizer).__name__
    if not isinstance(regularizer, Value) or _classes().get(name) is not type(regularizer):
        raise TypeError(
            f"{regularizer!r} is not one of torchmtl's own regularizers, so it cannot be stored as "
            "plain data. Pass it again when you load."
        )
    return {"name": name, "arguments": _plain(regularizer._arguments())}


def from_config(data: dict[str, Any]) -> Regularizer:
    """The regularizer that `to_config` stored."""
    if not isinstance(data, dict) or set(data) != {"name", "arguments"}:
        raise ValueError(f"A stored regularizer has a name and arguments, but this is {data!r}.")
    if data["name"] not in _classes():
        raise ValueError(
            f"The stored regularizer is {data['name']!r}, which is none of {sorted(_classes())}. "
            "It may come from a later version of torchmtl."
        )
    arguments = dict(data["arguments"])
    if "terms" in arguments:
        arguments["terms"] = [from_config(term) for term in arguments["terms"]]
    if "parts" in arguments:
        arguments["parts"] = {name: from_config(part) for name, part in arguments["parts"].items()}
    return _classes()[data["name"]](**arguments)


def _plain(value: Any) -> Any:
    if isinstance(value, Regularizer):
        return to_config(value)
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, Tensor) else value
