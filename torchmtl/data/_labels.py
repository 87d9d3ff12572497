"""Which labels count, and how much: one rule for the solver, the loss, the metrics and estimators.

A label counts unless it is NaN, equals `ignore_index`, or has a weight of 0. One that does not
count may be anything: it is neither checked nor computed with.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._frames import list_some
from torchmtl.data._validity import should_raise

IgnoreIndex = float | Mapping[Any, float | None] | None


class Labelled(NamedTuple):
    """Labels, NaN where one does not count, and their weights in the same shape, 0 there."""

    y: Tensor
    weights: Tensor


def weigh_labels(
    y: Tensor, sample_weight: Tensor | None = None, ignore_index: float | Tensor | None = None
) -> Labelled:
    """Floating labels with their checked weights, which are one for each row or for each label."""
    y = counted_labels(y, sample_weight, ignore_index)
    if sample_weight is None:
        return Labelled(y, (~y.isnan()).to(y.dtype))
    return Labelled(y, _beside(sample_weight, y).expand_as(y).masked_fill(y.isnan(), 0))


def counted_labels(
    y: Tensor, sample_weight: Tensor | None = None, ignore_index: float | Tensor | None = None
) -> Tensor:
    """The labels of `weigh_labels` alone. `y` is not modified."""
    if ignore_index is not None:
        y = y.masked_fill(y == ignore_index, torch.nan)
    if sample_weight is not None:
        y = y.masked_fill(_beside(sample_weight, y) == 0, torch.nan)
    return y


def check_ignore_index(ignore_index: Any) -> float | None:
    """The value as a Python number."""
    if ignore_index is None:
        return None
    if not isinstance(ignore_index, Real) or isinstance(ignore_index, bool):
        raise TypeError(
            f"ignore_index is {ignore_index!r}; give the one label value that marks a missing "
            "label, such as -100, or None."
        )
    if not math.isfinite(ignore_index):
        raise ValueError(f"ignore_index is {ignore_index}; give a finite value. NaN needs none.")
    return float(ignore_index)


def read_ignore_index(ignore_index: Any) -> IgnoreIndex:
    """`check_ignore_index` for one value, or for a dict with one for some of the tasks."""
    if isinstance(ignore_index, Mapping):
        return {task: check_ignore_index(value) for task, value in ignore_index.items()}
    return check_ignore_index(ignore_index)


def ignored_values(
    ignore_index: IgnoreIndex, names: Sequence[Hashable], keys: Sequence[Hashable] | None = None
) -> tuple[float, ...]:
    """Each task's marker, or NaN. Tasks from one entry of a dict y share one of the `keys`."""
    given = (
        ignore_index if isinstance(ignore_index, Mapping) else dict.fromkeys(names, ignore_index)
    )
    if unknown := given.keys() - {*names, *(keys or ())}:
        raise ValueError(
            f"ignore_index has the keys {list_some(unknown)}, but the tasks are "
            f"{list_some(dict.fromkeys(keys or names))}; choose among them."
        )
    pairs = zip(names, keys or names, strict=True)
    found = (given.get(name, given.get(key)) for name, key in pairs)
    return tuple(math.nan if value is None else value for value in found)


def check_weights(weights: Tensor, name: str, y: Tensor, *, columns: bool, wait: bool) -> Tensor:
    """Finite weights of 0 or more.

    Args:
        weights: One for each label or, where the last axis of `y` has `columns`, for each row.
        name: What the user calls them.
        y: The labels.
        columns: Whether each row of `y` has several labels.
        wait: Whether to wait for a device in order to raise. If not, a bad weight there is NaN.
    """
    shapes = [tuple(y.shape[:-1])] * columns + [tuple(y.shape)]
    if tuple(weights.shape) not in shapes:
        raise ValueError(
            f"{name} has the shape {tuple(weights.shape)}, but there are {math.prod(shapes[0])} "
            f"rows; give the shape {' or '.join(map(str, shapes))}."
        )
    valid = (weights >= 0) & weights.isfinite()
    if not valid.all() if wait else should_raise(valid):
        raise ValueError(
            f"{name} has {first_of(weights, ~valid)}; give finite weights of 0 or more."
        )
    return weights if wait else weights.masked_fill(~valid, torch.nan)


def first_of(values: Tensor, bad: Tensor) -> str:
    """The first bad value and its place, for a message."""
    index = tuple(bad.nonzero()[0].tolist())
    place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), index, strict=False))
    return f"{float(values[index]):g} at {place if 0 < len(index) < 3 else f'index {index}'}"


def _beside(weights: Tensor, y: Tensor) -> Tensor:
    return weights if weights.ndim == y.ndim else weights[..., None]
