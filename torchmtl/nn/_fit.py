"""The data of `head.fit`, arranged so that the solution's rows are the head's."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchmtl.data import Dataset, Ranks, is_dict, is_pandas, positions_of, read_dataset
from torchmtl.losses import Loss, check_reduction
from torchmtl.nn._task_losses import (
    Losses,
    check_keys,
    counted_columns,
    flatten_columns,
    named_columns,
    resolve_losses,
)
from torchmtl.solvers import DataTerm, LossChoice, term_of, with_task_weight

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
    ignore_index: float | None = None,
    standardize: bool = False,
    device: Any = None,
) -> DataTerm:
    """`read_term` for a head with these tasks, whichever of them occur in the data."""
    ranks = Ranks(process_group)
    with ranks.together():
        check_reduction(reduction)
        losses = resolve_losses(loss)
        if isinstance(features, Tensor) and features.ndim > 2:
            rows = tuple(features.shape[:-1])
            features = features.flatten(0, -2)
            y, task = flatten_rows(y, "y", rows), flatten_rows(task, "task", rows)
            sample_weight = flatten_rows(sample_weight, "sample_weight", rows)
        if not isinstance(tasks, int) and task is None and not is_dict(features):
            y = _in_order(y, tasks)
    dataset = read_dataset(
        features,
        y,
        task=task,
        sample_weight=sample_weight,
        ignore_index=ignore_index,
        device=device,
        ranks=ranks,
    )

    with ranks.together():
        if dataset.features.shape[1] != in_features:
            raise ValueError(
                f"features has {dataset.features.shape[1]} columns, but the head takes "
                f"{in_features}; give the output of the layer before the head."
            )
        match = _match_columns if dataset.task_index is None else _match_rows
        dataset, columns = match(dataset, tasks, losses)
    dataset = with_task_weight(dataset, task_weight, ranks)
    return term_of(dataset, columns, reduction, bias, ranks, standardize=standardize)


def flatten_rows(value: Any, name: str, rows: tuple[int, ...]) -> Any:
    """The value with its batch dimensions made one."""
    if value is None:
        return None
    if is_dict(value):
        return {key: flatten_rows(entry, f"{name}[{key!r}]", rows) for key, entry in value.items()}
    shape = tuple(getattr(value, "shape", ()))
    if shape[: len(rows)] != rows:
        raise ValueError(
            f"{name} has the shape {shape}, but the batch dimensions of features are {rows}; "
            "give an array that starts with the same."
        )
    return value.reshape(-1, *shape[len(rows) :])


def _in_order(y: Any, tasks: Mapping[Any, int]) -> Any:
    """Named labels in the order of the head's tasks."""
    if is_pandas(y, "DataFrame") and set(y.columns) & set(tasks):
        y = dict(y.items())
    if not is_dict(y):
        return y
    check_keys(y, "y", list(tasks))
    return {name: y[name] for name in tasks}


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
