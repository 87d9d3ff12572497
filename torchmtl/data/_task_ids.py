"""From each row's task, as the user names it, to its position among the tasks."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl._frames import list_some
from torchmtl.data._tasks import read_task_labels
from torchmtl.data._validity import check_tensor, should_raise


def numbering(names: Sequence[Hashable]) -> dict[int, int]:
    """The position that each id stands for: names that are whole numbers are their own ids."""
    own = {
        int(name): position
        for position, name in enumerate(names)
        if isinstance(name, (int, float)) and name % 1 == 0
    }
    return own or {position: position for position in range(len(names))}


def positions_of(labels: Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """The position of each label, which is a task's name or its id."""
    known: dict[Any, int] = {**numbering(names), **{name: i for i, name in enumerate(names)}}
    if unknown := [label for label in labels if label not in known]:
        tasks = f"0 to {len(names) - 1}" if isinstance(names, range) else list_some(names)
        raise ValueError(
            f"task holds {list_some(unknown)}, but the {len(names)} tasks are {tasks}; "
            "choose among them."
        )
    return [known[label] for label in labels]


def distinct_tasks(task: Any, rows: Tensor, rows_name: str) -> tuple[Sequence[Hashable], Tensor]:
    """The sorted labels, and each row's place among them in the shape of `rows`. It reads back."""
    if isinstance(task, Tensor):
        task = check_ids(task, rows, rows_name).flatten()
    elif isinstance(task, str) or not isinstance(task, Iterable):
        labels, index = read_task_labels([task], 1, rows.device)
        return labels, index[0].expand(rows.shape)
    labels, index = read_task_labels(task, rows.numel(), rows.device)
    return labels, index.view(rows.shape)


def locate_tasks(
    task: Any, names: Sequence[Hashable], rows: Tensor, rows_name: str
) -> tuple[Tensor, Tensor]:
    """Each row's position among `names`, and whether its task is known, in the shape of `rows`."""
    if not isinstance(task, Tensor):
        if isinstance(task, str | int):  # One task for all rows needs no copy to the device.
            position = rows.new_full(rows.shape, positions_of([task], names)[0], dtype=torch.long)
            return position, torch.ones_like(position, dtype=torch.bool)
        labels, index = distinct_tasks(task, rows, rows_name)
        position = index.new_tensor(positions_of(labels, names))[index]
        return position, torch.ones_like(position, dtype=torch.bool)

    ids = check_ids(task, rows, rows_name)
    if isinstance(names, range):
        position = ids.clamp(0, len(names) - 1)
        known = position == ids
    else:
        numbers, positions = constant(
            tuple(zip(*sorted(numbering(names).items()), strict=True)), ids
        )
        nearest = torch.searchsorted(numbers, ids).clamp(max=len(numbers) - 1)
        position, known = positions[nearest], numbers[nearest] == ids
    if should_raise(known):
        positions_of(ids[~known].unique().tolist(), names)
    return position, known


def check_ids(task: Tensor, rows: Tensor, rows_name: str) -> Tensor:
    """One int64 id for each entry of `rows`, from a tensor of as many, or of one for all."""
    if task.is_floating_point() or task.is_complex():
        raise TypeError(f"task has the dtype {task.dtype}; give integer ids, as task.long() does.")
    if task.ndim == 0:
        task = task.to(rows.device).expand(rows.shape)
    check_tensor(task, "task", rows, rows_name)
    if task.shape != rows.shape:
        raise ValueError(
            f"task has the shape {tuple(task.shape)}, but the rows of {rows_name} have the shape "
            f"{tuple(rows.shape)}; give one id for each row."
        )
    return task.long().contiguous()
