"""The labels of a loader that serves only some of the tasks."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmtl.lightning._loaders import Part
from torchmtl.losses import Loss
from torchmtl.nn import one_for_each
from torchmtl.training import Batch, read_batch

Columns = int | dict[Any, int]


def read_part(part: Part, module: Any) -> Batch:
    """One loader's batch, with missing labels for the tasks that it does not serve.

    Among several loaders, one may give a dict with some of the tasks' labels, or the labels of the
    task that its key or position names.
    """
    name = "A batch" if part.key is None else f"A batch of the loader {part.key!r}"
    batch = read_batch(part.batch, name)
    if batch.y is None:
        raise ValueError(f"{name} has no labels. Give (x, y), or a dict with 'y' or 'labels'.")
    if part.key is None or batch.task is not None:
        return batch
    columns = label_columns(module)
    if isinstance(columns, int):
        return batch._replace(y=_in_own_column(batch.y, part.key, columns))
    return batch._replace(y=_by_name(batch.y, part.key, columns))


def label_columns(module: Any) -> Columns:
    """The columns of labels that a module's head and criterion take, by name if tasks have one."""
    tasks, losses = module.head.tasks, module.criterion.loss
    if isinstance(tasks, int):
        return (1 if losses.multiclass else tasks) if isinstance(losses, Loss) else len(losses)
    own = zip(tasks.items(), one_for_each(losses, list(tasks)), strict=True)
    return {name: 1 if loss.multiclass else width for (name, width), loss in own}


def _in_own_column(y: Any, key: Any, count: int) -> Any:
    if count == 1 or key not in range(count) or not _has_columns(y, 1):
        return y
    return functional.pad(_floating(y).reshape(-1, 1), (key, count - 1 - key), value=torch.nan)


def _by_name(y: Any, key: Hashable, columns: Mapping[Any, int]) -> Any:
    if key in columns and _has_columns(y, columns[key]):
        y = {key: y}
    if not isinstance(y, Mapping) or not y:
        return y
    if not all(name in columns and _has_columns(y[name], columns[name]) for name in y):
        return y  # The loss says what is wrong, if anything is.
    given = {name: _floating(labels).reshape(-1, columns[name]) for name, labels in y.items()}
    first = next(iter(given.values()))
    return {
        name: given[name] if name in given else first.new_full((len(first), count), torch.nan)
        for name, count in columns.items()
    }


def _has_columns(y: Any, count: int) -> bool:
    return isinstance(y, Tensor) and y.ndim > 0 and (y.shape[1:] or (1,)) == (count,)


def _floating(y: Tensor) -> Tensor:
    return y.to(torch.promote_types(y.dtype, torch.float32))
