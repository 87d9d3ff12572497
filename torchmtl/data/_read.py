"""The one place where data enters: any layout and any kind of array becomes a Dataset."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchmtl._frames import column_names, columns_in_order, list_some, series_name
from torchmtl.data._arrays import as_floats, is_dict, read_dense, read_numbers
from torchmtl.data._dataset import Dataset, are_many
from torchmtl.data._device import read_device
from torchmtl.data._features import Names, check_finite, read_matrix, stack_designs, widest_dtype
from torchmtl.data._labels import check_weights, first_of
from torchmtl.data._ranks import Ranks
from torchmtl.data._shards import agree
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
        if not is_per_task(X):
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


def is_per_task(X: Any) -> bool:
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
    names: Names
    index, keys, flat = None, None, False
    if task is not None:
        if is_dict(y):
            raise ValueError(
                "y is a dict of tasks on shared rows, but task is given; leave task out."
            )
        targets = _read_row_targets(y, "y", n_rows, "X", device)
        names, index = read_task_labels(task, n_rows, device)
    elif is_dict(y):
        targets, names, keys = _read_named_targets(y, n_rows, device)
    else:
        targets, names = _read_targets(y, "y", n_rows, "X", device), column_names(y)
        if flat := targets.ndim == 1:
            targets, names = targets[:, None], None if (name := series_name(y)) is None else (name,)
    if sample_weight is not None:
        if task is None:
            sample_weight = columns_in_order(sample_weight, names, "sample_weight")
        sample_weight = _read_sample_weight(sample_weight, "sample_weight", targets)
    n_tasks = targets.shape[1] if names is None else len(names)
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
        _read_row_targets(y[key], f"y[{key!r}]", size, f"X[{key!r}]", device)
        for key, size in zip(keys, sizes, strict=True)
    ]
    if sample_weight is not None:
        _check_entries(sample_weight, "sample_weight", len(keys), names)
        weights = [
            _read_sample_weight(sample_weight[key], f"sample_weight[{key!r}]", part)
            for key, part in zip(keys, targets, strict=True)
        ]
        sample_weight = _join(weights)
    counts = torch.tensor(sizes, device=device)
    index = torch.repeat_interleave(counts, output_size=features.shape[0])
    return Dataset(
        features, _join(targets), index, sample_weight, len(keys), names, columns, task_keys=names
    )


def _check_entries(value: Any, name: str, n_tasks: int, names: Names) -> None:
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


def _read_named_targets(y: Any, n_rows: int, device: torch.device) -> tuple[Tensor, Names, Names]:
    """A dict as one column for each task, with the tasks' names and the keys they came from."""
    if not y:
        raise ValueError("y is an empty dict; give at least one task.")
    blocks = []
    names: list[Hashable] = []
    keys: list[Hashable] = []
    for key, entry in y.items():
        block = _read_targets(entry, f"y[{key!r}]", n_rows, "X", device)
        width = math.prod(block.shape[1:])
        blocks.append(as_floats(block, device).reshape(n_rows, width))
        names += [key] if width == 1 else [f"{key}[{column}]" for column in range(width)]
        keys += [key] * width
    return torch.cat(blocks, 1), tuple(names), tuple(keys)


def _read_row_targets(y: Any, name: str, n_rows: int, design: str, device: torch.device) -> Tensor:
    """One target for each row of `design`, `(n_rows,)`."""
    values = _read_targets(y, name, n_rows, design, device)
    if values.ndim == 2 and values.shape[1] > 1:
        raise ValueError(
            f"{name} has the shape {tuple(values.shape)}, but each row of {design} belongs to one "
            f"task; give the shape ({n_rows},), or one X for all tasks and no task=."
        )
    return values.reshape(n_rows)


def _read_sample_weight(sample_weight: Any, name: str, targets: Tensor) -> Tensor:
    """Finite, non-negative weights: one for each row, or one for each target."""
    weights = read_numbers(sample_weight, name, targets.device)
    return check_weights(weights, name, targets, columns=targets.ndim == 2, wait=True)


def _read_targets(y: Any, name: str, n_rows: int, design: str, device: torch.device) -> Tensor:
    values = read_dense(y, name, device)
    many = values.ndim == 2 and values.shape[1] > 1 and are_many(values.numel())
    whole = many and not values.is_floating_point()
    values = values.to(device) if whole else as_floats(values, device)
    shape = tuple(values.shape)
    if values.ndim not in (1, 2) or shape[1:] == (0,):
        raise ValueError(f"{name} has the shape {shape}; give (rows,) or (rows, tasks).")
    if shape[0] != n_rows:
        advice = "transpose it" if shape[-1] == n_rows else "give one for each row"
        raise ValueError(
            f"{name} has {shape[0]} rows (its shape is {shape}), but {design} has {n_rows}; "
            f"{advice}."
        )
    if not (whole or math.isfinite(values.nansum())) and values.isinf().any():
        raise ValueError(
            f"{name} has {first_of(values, values.isinf())}; "
            "give a finite target, or NaN for a missing label."
        )
    return values
