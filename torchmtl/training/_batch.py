"""The one form of a batch that the refit and the Lightning module share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchmtl._frames import column_names
from torchmtl.losses import Loss, one_for_each
from torchmtl.nn import flatten_rows, join_by_name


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


def label_columns(tasks: int | Mapping[Any, int], losses: Any) -> int | dict[Any, int]:
    """The columns of labels that the tasks take under these losses, by name if they have one."""
    if isinstance(tasks, int):
        return (1 if losses.multiclass else tasks) if isinstance(losses, Loss) else len(losses)
    own = zip(tasks.items(), one_for_each(losses, list(tasks)), strict=True)
    return {name: 1 if loss.multiclass else width for (name, width), loss in own}


def for_task(batch: Batch, key: Any, tasks: int | Mapping[Any, int], losses: Any) -> Batch:
    """Among several loaders, one's bare labels belong to the task that its key names."""
    if key is None or batch.task is not None or isinstance(y := batch.y, Mapping):
        return batch
    columns = label_columns(tasks, losses)
    if isinstance(columns, dict):
        is_all = getattr(y, "shape", ())[1:] == (sum(columns.values()),)
        return batch._replace(y={key: y}) if key in columns and not is_all else batch
    if columns == 1 or key not in range(columns):
        return batch
    if (y := torch.as_tensor(y)).shape[1:] not in ((), (1,)):
        return batch
    y = y.to(torch.promote_types(y.dtype, torch.float32)).reshape(*y.shape[:1], 1)
    return batch._replace(y=functional.pad(y, (key, columns - 1 - key), value=torch.nan))


def call(module: Callable[..., Any], x: Any, **more: Any) -> Any:
    """The module's output for a batch's input."""
    return module(**x, **more) if isinstance(x, Keywords) else module(x, **more)


def on_device(value: Any, device: torch.device) -> Any:
    """The same nest of tuples, lists and dicts, with its tensors on the device."""
    if callable(getattr(value, "to", None)):  # Also a graph, or a tokenizer's output.
        return value.to(device)
    if isinstance(value, Mapping):
        moved = {key: on_device(entry, device) for key, entry in value.items()}
        return Keywords(moved) if isinstance(value, Keywords) else moved
    if isinstance(value, tuple | list):
        entries = [on_device(entry, device) for entry in value]
        return type(value)(*entries) if hasattr(value, "_fields") else type(value)(entries)
    return value


def take_rows(value: Any, rows: Any) -> Any:
    """Those rows of a batch, or of one of its fields."""
    if isinstance(value, Tensor):
        return value[rows]
    if isinstance(value, Batch):
        return Batch(*(take_rows(field, rows) for field in value))
    if isinstance(value, Mapping):
        taken = {key: take_rows(entry, rows) for key, entry in value.items()}
        return Keywords(taken) if isinstance(value, Keywords) else taken
    return None if value is None else [value[row] for row in rows.tolist()]


def weighed(batch: Batch, weights: Tensor | None, rows: tuple[int, ...]) -> Batch:
    """The batch with a sampler's weights, which belong to the first of its dimensions `rows`."""
    if weights is None:
        return batch
    if weights.ndim and len(weights) != rows[0]:
        raise ValueError(
            f"The sampler has weights for the {len(weights)} items of a batch, but the head got "
            f"{rows[0]} rows. Put a weight for each row into the batch, as its sample_weight."
        )

    def times(own: Any) -> Tensor:
        own = weights.new_ones(rows) if own is None else torch.as_tensor(own)
        return own * _leading(weights.to(own.device), own.ndim)

    if isinstance(own := batch.sample_weight, Mapping):
        by_task = {name: times(own.get(name)) for name in _named_tasks(batch.y)}
        return batch._replace(sample_weight=by_task)
    return batch._replace(sample_weight=times(own))


def as_rows(batch: Batch, rows: tuple[int, ...], dim: int = -1) -> Batch:
    """The batch with the batch dimensions `rows` made one, so that it can be joined to others."""
    task = batch.task
    if task is not None and not isinstance(task, Tensor):
        task = np.array(task, dtype=object)
    if task is not None and task.shape == rows[: task.ndim]:  # One for the batch, or for an item.
        task = _leading(task, len(rows))
        task = task.expand(rows) if isinstance(task, Tensor) else np.broadcast_to(task, rows)
    weights = batch.sample_weight
    weights = torch.tensor(weights) if isinstance(weights, int | float) else weights
    batch = batch._replace(task=task, sample_weight=weights)
    if len(rows) == 1:
        return batch
    return Batch(*(flatten_rows(value, name, rows, dim) for name, value in batch._asdict().items()))


def join_batches(batches: Sequence[Batch]) -> Batch:
    """The rows of all the batches as one. A label that one leaves out is NaN, and a weight is 1."""
    x, y, task, weights = zip(*batches, strict=True)
    sizes = [len(own) for own in x]
    columns = zip((x, y, task, _in_one_form(weights, y, sizes)), Batch._fields, strict=True)
    return Batch(*(_join(values, name, sizes) for values, name in columns))


def _in_one_form(weights: Sequence[Any], y: Sequence[Any], sizes: Sequence[int]) -> Sequence[Any]:
    """The batches' weights all as dicts, or all as tensors of as many axes, if any has weights."""
    given = [own for own in weights if own is not None]
    if not given:
        return weights
    if any(isinstance(own, Mapping) for own in given):
        weights = [{} if own is None else own for own in weights]
        return [
            own if isinstance(own, Mapping) else dict.fromkeys(_named_tasks(labels), own)
            for own, labels in zip(weights, y, strict=True)
        ]
    widest = max(map(torch.as_tensor, given), key=lambda own: own.ndim)
    each = (torch.as_tensor(1.0 if own is None else own).to(widest.device) for own in weights)
    return [
        _leading(own, widest.ndim).expand(size, *widest.shape[1:])
        for own, size in zip(each, sizes, strict=True)
    ]


def _named_tasks(y: Any) -> Mapping[Any, Any]:
    if not isinstance(y, Mapping):
        raise ValueError("To join a dict in sample_weight to other weights, give y as a dict too.")
    return y


def _leading(values: Any, ndim: int) -> Any:
    return values.reshape((*values.shape, *[1] * (ndim - values.ndim)))


def _join(values: Sequence[Any], name: str, sizes: Sequence[int]) -> Any:
    first = values[0]
    if any((value is None) != (first is None) for value in values):
        raise ValueError(f"Some batches have {name} and others do not; give it in all of them.")
    if any(isinstance(value, Mapping) != isinstance(first, Mapping) for value in values):
        raise ValueError(f"{name} is a dict in some batches only; name the tasks in all of them.")
    if isinstance(first, Mapping):
        return join_by_name(values, sizes, 1 if name == "sample_weight" else torch.nan)
    if all(isinstance(value, Tensor) for value in values):
        return torch.cat(list(values))
    if column_names(first) is not None:
        raise TypeError(f"{name} of a batch is a data frame; give a tensor, or a dict of them.")
    return None if first is None else [label for value in values for label in value]
