"""The one form of a batch that the module, the data module and the refit share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.nn import flatten_rows


class Batch(NamedTuple):
    """The backbone's input, the labels, and optionally each row's task and weight."""

    x: Any
    y: Any = None
    task: Any = None
    sample_weight: Tensor | None = None


def read_batch(batch: Any, name: str = "A batch") -> Batch:
    """A tuple in the order of `Batch`'s fields, a dict with their names, or the input alone."""
    if isinstance(batch, Tensor):
        return Batch(batch)
    if isinstance(batch, Mapping) and "x" in batch and set(batch) <= set(Batch._fields):
        return Batch(**batch)
    if isinstance(batch, tuple | list) and 1 <= len(batch) <= len(Batch._fields):
        return Batch(*batch)
    found = f"has the keys {list(batch)}" if isinstance(batch, Mapping) else "is neither"
    raise TypeError(
        f"{name} must be a tuple (x, y) or (x, y, task), or a dict with the keys 'x', 'y' and "
        f"optionally 'task' and 'sample_weight', but this {type(batch).__name__} {found}."
    )


def as_rows(batch: Batch, rows: tuple[int, ...]) -> Batch:
    """The batch with the batch dimensions `rows` made one, so that it can be joined to others."""
    if len(rows) == 1:
        return batch
    return Batch(*(flatten_rows(value, name, rows) for name, value in batch._asdict().items()))


def join_batches(batches: Sequence[Batch]) -> Batch:
    """The rows of all the batches as one."""
    return Batch(*map(_join, zip(*batches, strict=True)))


def _join(values: Sequence[Any]) -> Any:
    first = values[0]
    if isinstance(first, Mapping):
        return {key: _join([value[key] for value in values]) for key in first}
    if isinstance(first, Tensor):
        return torch.cat(list(values))
    return None if first is None else [label for value in values for label in value]
