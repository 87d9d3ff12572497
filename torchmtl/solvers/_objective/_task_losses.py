"""Each task's loss and width, and the check that its labels fit."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._frames import check_order
from torchmtl._opting import able
from torchmtl._storable import Storable
from torchmtl._warnings import DataWarning, warn
from torchmtl.data import Dataset, Ranks, check_probabilities
from torchmtl.losses import (
    Loss,
    LossChoice,
    check_codings,
    group_tasks,
    one_for_each,
    resolve_losses,
    restricts_labels,
    width,
)

# Where the labels imply more classes than this, at least this share of them must occur.
MANY_CLASSES, LEAST_USED = 10_000, 0.01


def task_losses(dataset: Dataset, choice: LossChoice, ranks: Ranks) -> tuple[Loss, ...]:
    """One loss for each task, with the labels checked and every number of classes filled in."""
    with ranks.together():
        keys = dataset.task_keys or dataset.task_names or range(dataset.n_tasks)
        given = resolve_losses(choice)
        # A head may have more tasks than the dict of designs had keys.
        losses = one_for_each(given, keys if isinstance(given, dict) else range(dataset.n_tasks))
        for loss, tasks in group_tasks(losses):
            if dataset.task_names and not loss.multiclass:
                check_order(loss, [dataset.task_names[task] for task in tasks])
            _check_labels(dataset, loss, tasks)
        if dataset.probabilities:
            _check_probabilities(dataset, losses)
    unsized = [task for task, loss in enumerate(losses) if loss.multiclass and width(loss) == 1]
    if not unsized:
        return losses
    counts, sized = ranks.max(_count_classes(dataset)).tolist(), list(losses)
    for task in unsized:
        count = max(int(counts[task]), 2)
        if count > MANY_CLASSES:
            _check_dense_ids(dataset, task, count, ranks)
        sized[task] = replace(losses[task], n_classes=count)  # type: ignore[type-var]
    return tuple(sized)


def warn_of_one_hot_rows(dataset: Dataset, losses: tuple[Loss, ...], ranks: Ranks) -> None:
    """Warn where the columns of one-hot rows have each become a task."""
    if dataset.task_index is not None or not any(loss.multiclass for loss in losses):
        return
    entries: dict[Hashable, list[int]] = {}
    for task, key in enumerate(dataset.task_keys or [None] * len(losses)):
        entries.setdefault(key, []).append(task)
    for key, tasks in entries.items():
        if len(tasks) > 1 and all(losses[task].multiclass for task in tasks):
            parts = (dataset.targets_of(rows)[:, tasks] for rows in dataset.row_chunks())
            if all(ranks.gather(all(((y.sum(1) == 1) | y.isnan().all(1)).all() for y in parts))):
                name = "y" if key is None else f"y[{key!r}]"
                warn(
                    f"The rows of {name} look one-hot, but its {len(tasks)} columns were read as "
                    f"the class ids of as many tasks. For one task of {len(tasks)} classes give "
                    f"{name}.argmax(1); for separate labels use loss='logistic'.",
                    DataWarning,
                )


def in_full(losses: tuple[Loss, ...]) -> list[object]:
    """The losses for a comparison by text. Their own repr cuts a long list of weights short."""
    return [
        (loss, tasks, own.arguments() if (own := able(loss, Storable)) else None)
        for loss, tasks in group_tasks(losses)
    ]


def check_across_rows(dataset: Dataset, losses: tuple[Loss, ...], ranks: Ranks) -> None:
    """Refuse labels that fit on each rank and in each block of rows, but not together."""
    parts, where = dataset.row_chunks(), "y, over all ranks," if ranks.distributed else "y"
    if ranks.distributed or len(parts) > 1:
        for loss, tasks in group_tasks(losses):
            check_codings(loss, (_own_labels(dataset, tasks, r) for r in parts), ranks.max, where)


def _check_labels(dataset: Dataset, loss: Loss, tasks: list[int]) -> None:
    if not restricts_labels(loss):
        return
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
    return y.where(own if dataset.task_index is None else own[dataset.task_index], torch.nan)


def _check_probabilities(dataset: Dataset, losses: tuple[Loss, ...]) -> None:
    for loss, members in group_tasks(losses):
        for tasks in [[task] for task in members] if dataset.task_index is None else [members]:
            if (rows := dataset.probabilities_of(tasks[0])) is None:
                continue
            y = _own_labels(dataset, tasks, slice(None))
            skipped = (y[:, tasks[0]] if y.ndim == 2 else y).isnan() | rows.isnan().all(1)
            keys = dataset.task_keys if y.ndim == 2 else None
            where = "y" if keys is None else f"y[{keys[tasks[0]]!r}]"
            if not (loss.multiclass or skipped.all()):
                raise ValueError(
                    f"y has several numbers in a row of a task under {loss!r}; give one label, "
                    "and NaN in the rest of the row."
                )
            # Where each row has its own task, NaN pads the rows of those with fewer classes.
            rows = rows.nan_to_num(0, torch.inf) if y.ndim == 1 else rows
            check_probabilities(rows.masked_fill(skipped[:, None], torch.nan), where)
            if width(loss) > 1 and rows[~skipped, width(loss) :].any():
                raise ValueError(f"{where} has probabilities for more classes than {loss!r} has.")


def _count_classes(dataset: Dataset) -> Tensor:
    """For each task, its largest label plus 1, or the length of its rows of probabilities."""
    counts, task = dataset.counted_targets().nan_to_num(0) + 1, dataset.task_index
    for column, rows in enumerate(dataset.probabilities):
        if rows is not None:
            own = counts if counts.ndim == 1 else counts[:, column]
            own.copy_(own.maximum((~rows.isnan()).sum(1)))
    if task is None:
        task = torch.arange(dataset.n_tasks, device=counts.device).expand_as(counts)
    return counts.new_zeros(dataset.n_tasks).scatter_reduce_(
        0, task.flatten(), counts.flatten(), "amax"
    )


def _check_dense_ids(dataset: Dataset, task: int, count: int, ranks: Ranks) -> None:
    """Refuse ids such as user numbers, for which nearly all rows of the weight would be idle."""
    y = _own_labels(dataset, [task], slice(None))
    found = sum(ranks.gather(len(y[~y.isnan()].unique())))
    if found < LEAST_USED * count and dataset.probabilities_of(task) is None:
        name = (dataset.task_names or range(dataset.n_tasks))[task]
        raise ValueError(
            f"y has class ids up to {count - 1:,} for task {name!r}, but only {found} classes "
            "occur, and each id up to the largest takes a row of the weight. Number the classes "
            "from 0, as y.unique(return_inverse=True) does, or give CrossEntropy(n_classes)."
        )
