"""Each task's loss and width, and the check that its labels fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmtl._opting import able
from torchmtl._storable import Storable
from torchmtl.data import Dataset, Ranks
from torchmtl.losses import (
    BinaryLoss,
    CrossEntropy,
    Loss,
    group_tasks,
    read_task_weight,
    resolve_loss,
    weight_of_each,
)

LossChoice = str | Loss | Sequence[str | Loss] | Mapping[Hashable, str | Loss]


def task_losses(dataset: Dataset, choice: LossChoice, ranks: Ranks) -> tuple[Loss, ...]:
    """One loss for each task, with the labels checked and every number of classes filled in."""
    with ranks.together():
        losses = _one_for_each_task(dataset, choice)
        for loss, tasks in group_tasks(losses):
            _check_labels(dataset, loss, tasks)
    if not any(isinstance(loss, CrossEntropy) and loss.n_classes is None for loss in losses):
        return losses
    largest = ranks.max(_largest_labels(dataset)).tolist()
    return tuple(
        replace(loss, n_classes=max(int(label) + 1, 2))
        if isinstance(loss, CrossEntropy) and loss.n_classes is None
        else loss
        for loss, label in zip(losses, largest, strict=True)
    )


def with_task_weight(dataset: Dataset, task_weight: Any, ranks: Ranks) -> Dataset:
    """The data with the user's `task_weight`, once its tasks are in their final order."""
    with ranks.together():
        if (weights := read_task_weight(task_weight)) is None:
            return dataset
        keys = dataset.task_keys if dataset.task_index is None else None
        names = dataset.task_names or range(dataset.n_tasks)
        return replace(dataset, task_weight=weight_of_each(weights, names, keys))


def in_full(losses: tuple[Loss, ...]) -> list[object]:
    """The losses for a comparison by text. Their own repr cuts a long list of weights short."""
    return [
        (loss, tasks, own.arguments() if (own := able(loss, Storable)) else None)
        for loss, tasks in group_tasks(losses)
    ]


def check_codings(dataset: Dataset, losses: tuple[Loss, ...], ranks: Ranks) -> None:
    """Refuse a −1 on one rank, or in one block of rows, beside a 0 in another."""
    parts = dataset.row_chunks()
    for loss, tasks in group_tasks(losses) if ranks.distributed or len(parts) > 1 else ():
        if isinstance(loss, BinaryLoss):
            found = torch.zeros((), dtype=torch.bool, device=dataset.device)
            for y in (_own_labels(dataset, tasks, rows) for rows in parts):
                found = found | torch.stack([(y == -1).any(0), ((y >= 0) & (y < 1)).any(0)])
            present = ranks.max(found.reshape(2, -1).to(y.dtype)) > 0
            where = "y, over all ranks," if ranks.distributed else "y"
            loss.check(torch.where(present, y.new_tensor([[-1], [0]]), 1), where)


def name_tasks(dataset: Dataset, chosen: Tensor) -> str:
    """Words such as "tasks 'a', 'b'" for the tasks in a boolean mask."""
    tasks = chosen.nonzero()[:, 0].tolist()
    names = dataset.task_names or range(dataset.n_tasks)
    listed = ", ".join(repr(names[task]) for task in tasks[:10])
    more = f" and {len(tasks) - 10} more" if len(tasks) > 10 else ""
    return f"task{'s' * (len(tasks) > 1)} {listed}{more}"


def _one_for_each_task(dataset: Dataset, choice: LossChoice) -> tuple[Loss, ...]:
    if isinstance(choice, Mapping):
        keys = dataset.task_keys or dataset.task_names or range(dataset.n_tasks)
        if set(choice) != set(keys):
            raise ValueError(
                f"loss has the keys {list(choice)}, but the tasks are {list(dict.fromkeys(keys))}. "
                "Give one loss for each task."
            )
        return tuple(resolve_loss(choice[key]) for key in keys)
    if isinstance(choice, str) or not isinstance(choice, Sequence):
        return (resolve_loss(choice),) * dataset.n_tasks
    if len(choice) != dataset.n_tasks:
        raise ValueError(
            f"loss has {len(choice)} entries, but there are {dataset.n_tasks} tasks. "
            "Give one loss, or one for each task."
        )
    return tuple(map(resolve_loss, choice))


def _check_labels(dataset: Dataset, loss: Loss, tasks: list[int]) -> None:
    if type(loss).fits is Loss.fits and type(loss).check is Loss.check:
        return  # any finite number will do, and reading the data has seen to that
    try:
        for rows in dataset.row_chunks():
            loss.check(_own_labels(dataset, tasks, rows), "y")
        return
    except ValueError:
        pass  # The message would count the rows from the start of the block.
    loss.check(_own_labels(dataset, tasks, slice(None)), "y")


def _own_labels(dataset: Dataset, tasks: list[int], rows: slice) -> Tensor:
    """The labels that count, with NaN for those of other tasks."""
    y = dataset.counted_targets(rows)
    if len(tasks) == dataset.n_tasks:
        return y
    own = torch.zeros(dataset.n_tasks, dtype=torch.bool, device=y.device)
    own[tasks] = True
    return y.masked_fill(
        ~(own if dataset.task_index is None else own[dataset.task_index]), torch.nan
    )


def _largest_labels(dataset: Dataset) -> Tensor:
    y, task = dataset.counted_targets().nan_to_num(0), dataset.task_index
    if task is None:
        task = torch.arange(dataset.n_tasks, device=y.device).expand_as(y)
    return y.new_zeros(dataset.n_tasks).scatter_reduce_(0, task.flatten(), y.flatten(), "amax")
