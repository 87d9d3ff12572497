"""The data of `head.fit`, arranged so that the solution's rows are the head's."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl import _frames
from torchmtl.data import Dataset, Ranks, is_dict, positions_of, read_numbers
from torchmtl.losses import Loss, check_reduction
from torchmtl.nn._task_losses import (
    Losses,
    check_keys,
    check_known,
    counted_columns,
    flatten_columns,
    named_columns,
    resolve_losses,
)
from torchmtl.solvers import DataTerm, LossChoice, read_data, term_of, with_task_weight

Tasks = int | Mapping[Any, int]


def read_for_head(
    in_features: int,
    tasks: Tasks,
    features: Any,
    y: Any,
    *,
    task: Any,
    loss: LossChoice,
    reduction: str,
    sample_weight: Any,
    bias: bool,
    process_group: Any,
    task_weight: Any = None,
    ignore_index: Any = None,
    standardize: bool = False,
    device: Any = None,
) -> DataTerm:
    """`read_term` for a head with these tasks, whichever of them occur in the data."""
    ranks = Ranks(process_group)
    with ranks.together():
        check_reduction(reduction)
        losses = resolve_losses(loss)
        if isinstance(features, Tensor) and features.ndim > 2:
            features, y, task, sample_weight = flatten_all(features, y, task, sample_weight)
        if not isinstance(tasks, int) and task is None:
            counts = {name: len(own) for name, own in named_columns(losses, tasks).items()}
            if is_dict(features) and is_dict(y):
                features, y, sample_weight = _by_task(features, y, sample_weight, counts)
            if not is_dict(features):
                y, sample_weight = _in_order(y, sample_weight, counts)
    given = {"task": task, "sample_weight": sample_weight, "device": device}
    dataset = read_data(features, y, losses, tasks, ranks=ranks, **given)

    with ranks.together():
        if dataset.features.shape[1] != in_features:
            raise ValueError(
                f"features has {dataset.features.shape[1]} columns, but the head takes "
                f"{in_features}; give the output of the layer before the head."
            )
        match = _match_columns if dataset.task_index is None else _match_rows
        dataset, columns = match(dataset, tasks, losses)
    dataset = with_task_weight(dataset, task_weight, ranks)
    return term_of(
        dataset, columns, reduction, bias, ranks, standardize=standardize, ignore_index=ignore_index
    )


def flatten_all(x: Tensor, y: Any, task: Any, sample_weight: Any) -> tuple[Tensor, Any, Any, Any]:
    """Features with their channels last, and what goes with them, with one batch dimension."""
    rows, given = tuple(x.shape[:-1]), {"y": y, "task": task, "sample_weight": sample_weight}
    y, task, sample_weight = (flatten_rows(value, name, rows) for name, value in given.items())
    return x.flatten(0, -2), y, task, sample_weight


def flatten_rows(value: Any, name: str, rows: tuple[int, ...], dim: int = -1) -> Any:
    """The value with its batch dimensions made one. `dim` is the axis of its columns, if any.

    A task or a weight may be one for each sequence or image.
    """
    if value is None:
        return None
    if is_dict(value):
        return {key: flatten_rows(own, f"{name}[{key!r}]", rows, dim) for key, own in value.items()}
    if isinstance(value, Tensor) and value.ndim == len(rows) + 1:
        value = value.movedim(dim, -1)
    shape = tuple(getattr(value, "shape", ()))
    may_repeat = isinstance(value, Tensor) and name.startswith(("task", "sample_weight"))
    if may_repeat and shape == rows[: len(shape)]:
        return value.reshape(*shape, *[1] * (len(rows) - len(shape))).expand(rows).flatten()
    if shape[: len(rows)] != rows:
        raise ValueError(
            f"{name} has the shape {shape}, but the batch dimensions of features are {rows}; "
            "give an array that starts with the same."
        )
    return value.reshape(-1, *shape[len(rows) :])


def join_by_name(parts: Sequence[Mapping[Any, Any]], sizes: Sequence[int], fill: float) -> Any:
    """Dicts of columns, one below the other. `fill` stands where a dict leaves a name out."""
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        own = [torch.as_tensor(part[name]) if name in part else None for part in parts]
        like = next(block for block in own if block is not None)
        dtype = torch.promote_types(like.dtype, torch.float32)
        blocks = [
            like.new_full((size, *like.shape[1:]), fill, dtype=dtype) if block is None else block
            for block, size in zip(own, sizes, strict=True)
        ]
        joined[name] = torch.cat(blocks)
    return joined


def _by_task(
    features: Mapping[Any, Any], y: Mapping[Any, Any], weights: Any, counts: Mapping[Any, int]
) -> tuple[Any, Any, Any]:
    """Inputs for each task: as a design for each, or if one has several labels, as shared rows."""
    if not all(isinstance(x, Tensor) and x.ndim > 1 for x in features.values()):
        return features, y, weights
    check_keys(y, "y", list(features))
    features, y = dict(features), dict(y)
    each = dict(weights) if is_dict(weights) else dict.fromkeys(y, weights)
    for name, x in features.items():
        if x.ndim > 2:
            features[name], y[name], _, each[name] = flatten_all(x, y[name], None, each.get(name))
    sizes = [len(x) for x in features.values()]
    each = {
        name: torch.ones(size, device=features[name].device) if own is None else own
        for name, size, own in zip(features, sizes, map(each.get, features), strict=True)
    }
    if all(counts.get(name, 1) == 1 and torch.as_tensor(y[name]).ndim == 1 for name in y):
        return features, y, None if weights is None else each
    y = join_by_name([{name: y[name]} for name in features], sizes, torch.nan)
    each = join_by_name([{name: each[name]} for name in features], sizes, 1)
    return torch.cat(list(features.values())), y, None if weights is None else each


def _in_order(y: Any, weights: Any, counts: Mapping[Any, int]) -> tuple[Any, Any]:
    """Named labels and weights in the order of the head's tasks, with `counts` columns each."""
    y, weights = _frames.named_columns(y, counts), _frames.named_columns(weights, counts)
    if is_dict(y):
        (check_known if y else check_keys)(y, "y", list(counts))
        size = len(next(iter(y.values())))
        y = {
            name: y[name] if name in y else torch.full((size, n), torch.nan)
            for name, n in counts.items()
        }
    if is_dict(weights) and weights:
        check_known(weights, "sample_weight", list(counts))
        device = getattr(next(iter(weights.values())), "device", "cpu")
        given = {
            k: read_numbers(v, "sample_weight", torch.device(device)) for k, v in weights.items()
        }
        ones = torch.ones_like(first := next(iter(given.values()))).reshape(len(first), -1)[:, :1]
        each = [
            given.get(name, ones).reshape(len(ones), -1).expand(-1, n) for name, n in counts.items()
        ]
        weights = torch.cat(each, 1)
    return y, None if is_dict(weights) else weights


def _match_columns(
    dataset: Dataset, tasks: Tasks, losses: Losses
) -> tuple[Dataset, tuple[Loss, ...]]:
    """The data on shared rows, and the loss of each of its columns."""
    if isinstance(tasks, int):
        keys = dataset.task_keys or dataset.task_names
        if isinstance(losses, dict) and keys is not None:
            check_keys(losses, "loss", keys)
            losses = tuple(losses[key] for key in keys)
        return dataset, counted_columns(losses, dataset.n_tasks, tasks)

    by_name = named_columns(losses, tasks)
    for name, own in by_name.items():
        if dataset.task_keys and (found := dataset.task_keys.count(name)) != len(own):
            raise ValueError(
                f"y[{name!r}] has {found} columns, but that task has {tasks[name]} outputs, and "
                f"under {own[0]!r} it takes {len(own)}. Class ids need loss='cross_entropy'."
            )
    columns, names, keys = flatten_columns(by_name)
    columns = counted_columns(columns, dataset.n_tasks, sum(tasks.values()))
    return replace(dataset, task_names=names, task_keys=keys), columns


def _match_rows(dataset: Dataset, tasks: Tasks, losses: Losses) -> tuple[Dataset, tuple[Loss, ...]]:
    """The data with one task a row, numbered as in the head, and the loss of each task."""
    widths: Mapping[Hashable, int]
    widths = dict.fromkeys(range(tasks), 1) if isinstance(tasks, int) else tasks
    by_name = named_columns(losses, widths)
    for name, own in by_name.items():
        if len(own) > 1:
            raise ValueError(
                f"Task {name!r} has {len(own)} outputs, but y has one label a row. Use "
                "loss='cross_entropy' for it, or give labels for all tasks on shared rows."
            )
    columns = tuple(own[0] for own in by_name.values())

    labels = dataset.task_names
    if labels is None:
        if dataset.n_tasks != len(widths):
            raise ValueError(
                f"features has {dataset.n_tasks} designs, but the head has {len(widths)} tasks; "
                "give one for each."
            )
        return replace(dataset, task_names=tuple(widths)), columns
    if len(labels) == tasks and widths.keys().isdisjoint(labels):
        return dataset, columns  # None of these labels can be taken for an id: as in `solve`.
    index = dataset.task_index
    assert index is not None
    positions = positions_of(labels, range(tasks) if isinstance(tasks, int) else list(tasks))
    index = index.new_tensor(positions)[index]
    return replace(
        dataset, task_index=index, task_names=tuple(widths), n_tasks=len(widths)
    ), columns
