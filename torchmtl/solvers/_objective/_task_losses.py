"""Each task's loss and width, and the check that its labels fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.data import Dataset, Ranks
from torchmtl.losses import CrossEntropy, Loss, resolve_loss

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


def width(loss: Loss) -> int:
    """How many rows of the weight a task with this loss owns."""
    return loss.n_classes or 1 if isinstance(loss, CrossEntropy) else 1


def group_tasks(losses: Sequence[Loss]) -> list[tuple[Loss, list[int]]]:
    """Each distinct loss with its tasks. A user's loss need not be hashable."""
    groups: list[tuple[Loss, list[int]]] = []
    for task, loss in enumerate(losses):
        # torch.compile can trace this search, and not list.index.
        for known, tasks in groups:
            if known is loss or (type(known) is type(loss) and known == loss):
                tasks.append(task)
                break
        else:
            groups.append((loss, [task]))
    return groups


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
    y, task = dataset.targets, dataset.task_index
    if len(tasks) < dataset.n_tasks:
        own = torch.zeros(dataset.n_tasks, dtype=torch.bool, device=y.device)
        own[tasks] = True
        y = y.masked_fill(~(own if task is None else own[task]), torch.nan)
    loss.check(y, "y")


def _largest_labels(dataset: Dataset) -> Tensor:
    y, task = dataset.targets.nan_to_num(0), dataset.task_index
    if task is None:
        task = torch.arange(dataset.n_tasks, device=y.device).expand_as(y)
    return y.new_zeros(dataset.n_tasks).scatter_reduce_(0, task.flatten(), y.flatten(), "amax")
