"""The data of `head.fit`, arranged so that the solution's rows are the head's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._frames import check_keys, named_columns
from torchmtl.data import Dataset, Ranks, is_dict, positions_of, read_numbers
from torchmtl.losses import LossChoice, Losses, check_reduction, one_for_each, resolve_losses
from torchmtl.nn._tasks import Tasks, check_known, columns_of_counted, columns_of_named, widths_of
from torchmtl.solvers import DataTerm, read_data, term_of


def read_for_head(
    in_features: int,
    tasks: Tasks,
    features: Any,
    y: Any,
    *,
    loss: LossChoice,
    task: Any = None,
    reduction: str = "task_mean",
    sample_weight: Any = None,
    bias: bool = True,
    process_group: Any = None,
    task_weight: Any = None,
    ignore_index: Any = None,
    standardize: bool = False,
    device: Any = None,
    dim: int = -1,
) -> DataTerm:
    """`read_term` for a head with these tasks, whichever of them occur in the data."""
    ranks = Ranks(process_group)
    with ranks.together():
        check_reduction(reduction)
        losses = resolve_losses(loss)
        features, y, task, sample_weight = _as_rows(features, y, task, sample_weight, dim)
        if not isinstance(tasks, int) and task is None:
            counts = Counter(columns_of_named(losses, tasks).keys)
            if is_dict(features) and is_dict(y):
                features, y, sample_weight = _by_task(features, y, sample_weight, counts, dim)
            if not is_dict(features):
                home = features.device if isinstance(features, Tensor) else torch.device("cpu")
                y = _labels_in_order(y, counts, home)
                sample_weight = _weights_in_order(sample_weight, counts, home)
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
    options = {"task_weight": task_weight, "ignore_index": ignore_index, "standardize": standardize}
    return term_of(dataset, columns, reduction, bias, ranks, **options)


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
        return value.reshape(shape + (1,) * (len(rows) - len(shape))).expand(rows).flatten()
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


def _as_rows(x: Any, y: Any, task: Any, sample_weight: Any, dim: int) -> tuple[Any, Any, Any, Any]:
    """Features along `dim` as a matrix, and what goes with them with one batch dimension."""
    if not isinstance(x, Tensor) or x.ndim < 2 or (x.ndim == 2 and dim in (1, -1)):
        return x, y, task, sample_weight
    x, given = x.movedim(dim, -1), {"y": y, "task": task, "sample_weight": sample_weight}
    rows = tuple(x.shape[:-1])
    y, task, sample_weight = (flatten_rows(value, name, rows, dim) for name, value in given.items())
    return x.flatten(0, -2), y, task, sample_weight


def _by_task(
    features: Any, y: Any, weights: Any, counts: Mapping[Any, int], dim: int
) -> tuple[Any, Any, Any]:
    """Inputs for each task: as a design for each, or if one has several labels, as shared rows."""
    if not all(isinstance(x, Tensor) and x.ndim > 1 for x in features.values()):
        return features, y, weights
    check_keys(y, "y", list(features))
    xs, ys, ws = {}, {}, {}
    for name, x in features.items():
        own = weights.get(name) if is_dict(weights) else weights
        xs[name], ys[name], _, own = _as_rows(x, y[name], None, own, dim)
        ws[name] = torch.ones(len(xs[name]), device=x.device) if own is None else own
    if all(counts.get(name, 1) == 1 and torch.as_tensor(ys[name]).ndim == 1 for name in ys):
        return xs, ys, None if weights is None else ws
    sizes = [len(x) for x in xs.values()]
    ys = join_by_name([{name: own} for name, own in ys.items()], sizes, torch.nan)
    ws = join_by_name([{name: own} for name, own in ws.items()], sizes, 1)
    return torch.cat(list(xs.values())), ys, None if weights is None else ws


def _labels_in_order(y: Any, counts: Mapping[Any, int], device: torch.device) -> Any:
    """Named labels in the order of the head's tasks. One that is left out gets columns of NaN."""
    if not is_dict(y := named_columns(y, counts)):
        return y
    (check_known if y else check_keys)(y, "y", list(counts))
    n_rows = len(next(iter(y.values())))
    return {
        name: y[name] if name in y else torch.full((n_rows, count), torch.nan, device=device)
        for name, count in counts.items()
    }


def _weights_in_order(weights: Any, counts: Mapping[Any, int], device: torch.device) -> Any:
    """Named weights as a matrix with `counts` columns for each task. One left out gets 1."""
    if not is_dict(weights := named_columns(weights, counts)):
        return weights
    if not weights:
        return None
    check_known(weights, "sample_weight", list(counts))
    given = {name: read_numbers(own, "sample_weight", device) for name, own in weights.items()}
    first = next(iter(given.values()))
    ones = first.new_ones(len(first))
    each = [
        given.get(name, ones).reshape(len(ones), -1).expand(-1, n) for name, n in counts.items()
    ]
    return torch.cat(each, 1)


def _match_columns(dataset: Dataset, tasks: Tasks, losses: Losses) -> tuple[Dataset, Any]:
    """The data on shared rows, and the loss of each of its columns."""
    if isinstance(tasks, int):
        keys = dataset.task_keys or dataset.task_names
        if isinstance(losses, dict) and keys is not None:
            losses = one_for_each(losses, keys)
        return dataset, columns_of_counted(losses, dataset.n_tasks, tasks).losses

    columns, found = columns_of_named(losses, tasks), Counter(dataset.task_keys or ())
    for name, own in columns.by_task().items():
        if found and found[name] != len(own):
            raise ValueError(
                f"y[{name!r}] has {found[name]} columns, but that task has {tasks[name]} outputs, "
                f"and under {columns.losses[own[0]]!r} it takes {len(own)}. Class ids need "
                "loss='cross_entropy'."
            )
    # Labels without names must at least have the right number of columns.
    sized = columns_of_counted(tuple(columns.losses), dataset.n_tasks, sum(tasks.values()))
    names, keys = tuple(columns.names), tuple(columns.keys)
    return replace(dataset, task_names=names, task_keys=keys), sized.losses


def _match_rows(dataset: Dataset, tasks: Tasks, losses: Losses) -> tuple[Dataset, Any]:
    """The data with one task a row, numbered as in the head, and the loss of each task."""
    columns = columns_of_named(losses, widths_of(tasks))
    for name, count in Counter(columns.keys).items():
        if count > 1:
            raise ValueError(
                f"Task {name!r} has {count} outputs, but y has one label a row. Use "
                "loss='cross_entropy' for it, or give labels for all tasks on shared rows."
            )
    names, labels, index = tuple(columns.keys), dataset.task_names, dataset.task_index
    if labels is None:
        if dataset.n_tasks != len(names):
            raise ValueError(
                f"features has {dataset.n_tasks} designs, but the head has {len(names)} tasks; "
                "give one for each."
            )
        return replace(dataset, task_names=names), columns.losses
    if len(labels) == tasks and set(names).isdisjoint(labels):
        return dataset, columns.losses  # No label can be taken for an id, so they go as in `solve`.
    assert index is not None
    positions = positions_of(labels, range(tasks) if isinstance(tasks, int) else names)
    index = index.new_tensor(positions)[index]
    return replace(dataset, task_index=index, task_names=names, n_tasks=len(names)), columns.losses
