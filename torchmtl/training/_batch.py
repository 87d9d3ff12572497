"""The one form of a batch that the refit and the Lightning module share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmtl.nn import flatten_rows


class Keywords(dict[str, Any]):
    """Inputs that a model takes by name, as a Hugging Face model does."""


class Batch(NamedTuple):
    """The model's input, the labels, and optionally each row's task and weight."""

    x: Any
    y: Any = None
    task: Any = None
    sample_weight: Any = None


def read_batch(batch: Any, name: str = "A batch") -> Batch:
    """The input alone, a tuple in the order of `Batch`'s fields, or a dict.

    A dict has the fields' names as keys, or else keyword inputs beside `"labels"`.
    """
    if isinstance(batch, Tensor):
        return Batch(batch)
    if isinstance(batch, tuple | list) and 1 <= len(batch) <= len(Batch._fields):
        return Batch(*batch)
    if isinstance(batch, Mapping):
        if "x" in batch and set(batch) <= set(Batch._fields):
            return Batch(**batch)
        inputs = Keywords(batch)
        rest = [inputs.pop(key, None) for key in ("labels", "task", "sample_weight")]
        if inputs and ("labels" in batch or not {"x", "y"} & set(batch)):
            return Batch(inputs, *rest)
    found = f"has the keys {list(batch)}" if isinstance(batch, Mapping) else "is neither"
    raise TypeError(
        f"{name} must be a tuple (x, y) or (x, y, task), or a dict with the keys 'x', 'y' and "
        f"optionally 'task' and 'sample_weight', or with keyword inputs and 'labels', but this "
        f"{type(batch).__name__} {found}."
    )


def call(module: Callable[..., Any], x: Any, **more: Any) -> Any:
    """The module's output for a batch's input."""
    return module(**x, **more) if isinstance(x, Keywords) else module(x, **more)


def on_device(value: Any, device: torch.device) -> Any:
    """The same nest of tuples, lists and dicts, with its tensors on the device."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        moved = {key: on_device(entry, device) for key, entry in value.items()}
        return Keywords(moved) if isinstance(value, Keywords) else moved
    if isinstance(value, tuple | list):
        entries = [on_device(entry, device) for entry in value]
        return type(value)(*entries) if hasattr(value, "_fields") else type(value)(entries)
    # Such as a graph, or a packed batch of images.
    return value.to(device) if callable(getattr(value, "to", None)) else value


def weighed(batch: Batch, weights: Tensor | None, rows: tuple[int, ...]) -> Batch:
    """The batch with a sampler's weights, which belong to the first of its dimensions `rows`."""
    if weights is None:
        return batch
    if weights.ndim and len(weights) != rows[0]:
        raise ValueError(
            f"The sampler has weights for the {len(weights)} items of a batch, but the head got "
            f"{rows[0]} rows. Put a weight for each row into the batch, as its sample_weight."
        )
    own = weights.new_ones(rows) if batch.sample_weight is None else batch.sample_weight
    own = torch.as_tensor(own)
    return batch._replace(sample_weight=own * _leading(weights.to(own.device), own.ndim))


def as_rows(batch: Batch, rows: tuple[int, ...]) -> Batch:
    """The batch with the batch dimensions `rows` made one, so that it can be joined to others."""
    batch = batch._replace(task=_task_of_each_row(batch.task, rows))
    if len(rows) == 1:
        return batch
    return Batch(*(flatten_rows(value, name, rows) for name, value in batch._asdict().items()))


def join_batches(batches: Sequence[Batch]) -> Batch:
    """The rows of all the batches as one. A batch without weights has the weight 1."""
    given = [torch.as_tensor(b.sample_weight) for b in batches if b.sample_weight is not None]
    if given:
        widest = max(given, key=lambda weights: weights.ndim)
        batches = [batch._replace(sample_weight=_weights_like(batch, widest)) for batch in batches]
    columns = zip(*batches, strict=True)
    return Batch(*(_join(own, name) for own, name in zip(columns, Batch._fields, strict=True)))


def _leading(values: Tensor, ndim: int) -> Tensor:
    return values.reshape(*values.shape, *[1] * (ndim - values.ndim))


def _weights_like(batch: Batch, widest: Tensor) -> Tensor:
    own = widest.new_ones(()) if batch.sample_weight is None else batch.sample_weight
    x = next(iter(batch.x.values())) if isinstance(batch.x, Mapping) else batch.x
    own = torch.as_tensor(own).to(widest.device)
    return _leading(own, widest.ndim).expand(len(x), *widest.shape[1:])


def _task_of_each_row(task: Any, rows: tuple[int, ...]) -> Any:
    """A batch may have one task for all its rows, or one for each sequence."""
    if task is None:
        return None
    if isinstance(task, Tensor):
        fits = task.shape == rows[: task.ndim]
        return _leading(task, len(rows)).expand(rows) if fits else task
    names = np.array(task, dtype=object)
    if names.shape == rows[: names.ndim]:
        names = np.broadcast_to(names.reshape(names.shape + (1,) * (len(rows) - names.ndim)), rows)
    return names


def _join(values: Sequence[Any], name: str) -> Any:
    first = values[0]
    if any((value is None) != (first is None) for value in values):
        raise ValueError(f"Some batches have {name} and others do not; give it in all of them.")
    if isinstance(first, Mapping):
        if any(set(value) != set(first) for value in values):
            raise ValueError(
                f"The keys of {name} differ between batches; give every task in each, with NaN "
                "where a label is missing."
            )
        return {key: _join([value[key] for value in values], f"{name}[{key!r}]") for key in first}
    if isinstance(first, Tensor):
        return torch.cat(list(values))
    return None if first is None else [label for value in values for label in value]
