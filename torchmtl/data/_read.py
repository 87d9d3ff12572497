"""The one place where data enters: any layout and any kind of array becomes a Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchmtl._frames import column_names, columns_in_order, list_some
from torchmtl.data._arrays import is_dict
from torchmtl.data._dataset import Dataset
from torchmtl.data._device import read_device
from torchmtl.data._features import (
    check_finite,
    read_matrix,
    stack_designs,
    widest_dtype,
)
from torchmtl.data._ranks import Ranks
from torchmtl.data._shards import agree
from torchmtl.data._targets import read_row_targets, read_sample_weight, read_shared_targets
from torchmtl.data._tasks import read_task_labels


def read_dataset(
    X: Any,
    y: Any,
    *,
    task: Any = None,
    sample_weight: Any = None,
    device: Any = None,
    ranks: Ranks,
) -> Dataset:
    """Check the data of a solve and bring it into one form. An error is raised on every rank."""
    with ranks.together():
        if not _is_per_task(X):
            dataset = _read_one_design(X, y, task, sample_weight)
        elif task is None:
            dataset = _read_designs(X, y, sample_weight)
        else:
            raise ValueError("task is given, but X holds one design for each task; leave task out.")
        if device is not None:
            dataset = dataset.to(read_device(device))
    if ranks.distributed:
        return agree(dataset, ranks, labelled_rows=task is not None)
    if len(dataset.y) == 0:
        raise ValueError("X has no rows; give at least one.")
    return dataset


def _is_per_task(X: Any) -> bool:
    """Whether X is a collection of matrices, and not one matrix written as nested lists."""
    if is_dict(X):
        return True
    if not isinstance(X, list | tuple):
        return False
    return not X or _depth(X[0]) >= 2


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _read_one_design(X: Any, y: Any, task: Any, sample_weight: Any) -> Dataset:
    features, columns = read_matrix(X, "X"), column_names(X)
    check_finite(features, "X", columns)
    n_rows, device = features.shape[0], features.device
    if task is None:
        targets, names, keys, flat = read_shared_targets(y, n_rows, device)
        index, n_tasks = None, targets.shape[1]
        sample_weight = columns_in_order(sample_weight, names, "sample_weight")
    elif is_dict(y):
        raise ValueError("y is a dict of tasks on shared rows, but task is given; leave task out.")
    else:
        targets, keys, flat = read_row_targets(y, "y", n_rows, "X", device), None, False
        names, index = read_task_labels(task, n_rows, device)
        n_tasks = len(names)
    if sample_weight is not None:
        sample_weight = read_sample_weight(sample_weight, "sample_weight", targets)
    return Dataset(features, targets, index, sample_weight, n_tasks, names, columns, flat, keys)


def _read_designs(X: Any, y: Any, sample_weight: Any) -> Dataset:
    """One design for each task, in lists or dicts, as the long layout."""
    names = tuple(X) if is_dict(X) else None
    keys: Any = range(len(X)) if names is None else names
    if not keys:
        raise ValueError("X is empty; give a matrix, or one for each task.")
    features, sizes, columns = stack_designs({f"X[{key!r}]": X[key] for key in keys})
    device = features.device

    _check_entries(y, "y", len(keys), names)
    targets = [
        read_row_targets(y[key], f"y[{key!r}]", size, f"X[{key!r}]", device)
        for key, size in zip(keys, sizes, strict=True)
    ]
    if sample_weight is not None:
        _check_entries(sample_weight, "sample_weight", len(keys), names)
        weights = [
            read_sample_weight(sample_weight[key], f"sample_weight[{key!r}]", part)
            for key, part in zip(keys, targets, strict=True)
        ]
        sample_weight = _join(weights)
    counts = torch.tensor(sizes, device=device)
    index = torch.repeat_interleave(counts, output_size=features.shape[0])
    return Dataset(
        features, _join(targets), index, sample_weight, len(keys), names, columns, task_keys=names
    )


def _check_entries(value: Any, name: str, n_tasks: int, names: tuple[Hashable, ...] | None) -> None:
    """Refuse `value` unless it holds one entry for each design, in a collection like X."""
    kind, expected = ("list", list | tuple) if names is None else ("dict", Mapping)
    if not isinstance(value, expected):
        raise TypeError(
            f"{name} is of type {type(value).__name__}, but X is a {kind} of {n_tasks} designs; "
            f"give a {kind} with one vector for each."
        )
    entries: Any = value
    if names is not None and set(entries) != set(names):
        raise ValueError(
            f"{name} has the keys {list_some(entries)}, but X has {list_some(names)}; "
            "give the same keys."
        )
    if len(entries) != n_tasks:
        raise ValueError(
            f"{name} has {len(entries)} entries, but X has {n_tasks} designs; "
            "give one vector for each task."
        )


def _join(vectors: list[Tensor]) -> Tensor:
    dtype = widest_dtype(vectors)
    return torch.cat([vector.to(dtype) for vector in vectors])
