"""Checks of a head's arguments."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from torch import nn

from torchmtl.regularizers import LearnedSharing, Regularizer, ask


def is_none(regularizer: Regularizer) -> bool:
    return not (
        isinstance(regularizer, LearnedSharing) or ask.parts(regularizer) or ask.terms(regularizer)
    )


def read_count(value: Any, name: str, alternative: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; give a positive integer{alternative}.")
    return int(value)


def read_tasks(tasks: Any) -> int | dict[Any, int]:
    if isinstance(tasks, Mapping) and tasks:
        return {name: read_count(size, f"tasks[{name!r}]") for name, size in tasks.items()}
    return read_count(tasks, "tasks", " or a dict of name → outputs")


def read_dim(dim: Any) -> int:
    if isinstance(dim, bool) or not isinstance(dim, Integral):
        raise TypeError(f"dim is {dim!r}; give an axis, such as -1, or 1 for (B, C, H, W).")
    return int(dim)


def part_names(regularizer: Regularizer | None) -> tuple[str, ...]:
    if regularizer is None:
        return ()
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer is {regularizer!r}; give one such as L21(0.1), or None.")
    return tuple(ask.parts(regularizer))


def check_part_names(names: tuple[str, ...]) -> None:
    for name in names:
        if "." in name or hasattr(nn.ParameterDict(), name):
            raise ValueError(
                f"regularizer has a part named {name!r}, which torch does not take as the name of "
                "a parameter; choose another."
            )


def axis_of(layer: nn.Module) -> int:
    """The axis of the features of a layer that a head can stand in for."""
    if isinstance(layer, nn.Linear):
        return -1
    if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        unpadded = isinstance(layer.padding, str) or not any(layer.padding)
        if {*layer.kernel_size, *layer.stride, layer.groups} == {1} and unpadded:
            return 1
    raise TypeError(
        f"layer is {layer!r}; give an nn.Linear, or a 1×1 convolution with no stride, padding or "
        "groups. Of a classifier with several layers, give the last."
    )
