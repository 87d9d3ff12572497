"""Which loss each task has, and so which outputs each column of labels is for."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchmtl.data import list_some
from torchmtl.losses import CrossEntropy, Loss, resolve_loss, width

Losses = Loss | tuple[Loss, ...] | dict[Hashable, Loss]


def resolve_losses(choice: Any) -> Losses:
    """The user's `loss` with objects in place of names."""
    if isinstance(choice, Mapping):
        return {name: resolve_loss(loss) for name, loss in choice.items()}
    if isinstance(choice, Sequence) and not isinstance(choice, str):
        return tuple(map(resolve_loss, choice))
    return resolve_loss(choice)


def one_for_each(losses: Losses, names: Sequence[Hashable]) -> tuple[Loss, ...]:
    """The loss of each of these tasks."""
    if isinstance(losses, Loss):
        return (losses,) * len(names)
    if isinstance(losses, dict):
        check_keys(losses, "loss", names)
        return tuple(losses[name] for name in names)
    if len(losses) != len(names):
        raise ValueError(
            f"loss has {len(losses)} entries, but there are {len(names)} tasks. "
            "Give one loss, or one for each task."
        )
    return losses


def check_keys(given: Mapping[Any, Any], name: str, tasks: Sequence[Hashable]) -> None:
    """Refuse a dict that has not exactly one entry for each task."""
    if set(given) != set(tasks):
        raise ValueError(
            f"{name} has the keys {list_some(given)}, but the tasks are {list_some(tasks)}. "
            "Give one entry for each task."
        )


def check_known(given: Mapping[Any, Any], name: str, tasks: Sequence[Hashable]) -> None:
    """Refuse a dict with an entry that is for no task."""
    if any(key not in tasks for key in given):
        raise ValueError(
            f"{name} has the keys {list_some(given)}, but the tasks are {list_some(tasks)}. "
            "Give entries for these alone."
        )


def named_columns(losses: Losses, widths: Mapping[Any, int]) -> dict[Hashable, tuple[Loss, ...]]:
    """For each named task, the loss of each column of its labels.

    A multi-class task has one column of class ids. Any other has a column for each output.
    """
    pairs = zip(widths.items(), one_for_each(losses, list(widths)), strict=True)
    return {
        name: (with_classes(loss, size, f"task {name!r}"),) if loss.multiclass else (loss,) * size
        for (name, size), loss in pairs
    }


def flatten_columns(
    by_name: Mapping[Hashable, tuple[Loss, ...]],
) -> tuple[tuple[Loss, ...], tuple[Hashable, ...], tuple[Hashable, ...]]:
    """The loss of each column, its name as `solve` gives it, and the name of its task."""
    names = tuple(
        name if len(own) == 1 else f"{name}[{column}]"
        for name, own in by_name.items()
        for column in range(len(own))
    )
    keys = tuple(name for name, own in by_name.items() for _ in own)
    return tuple(loss for own in by_name.values() for loss in own), names, keys


def counted_columns(losses: Losses, n_columns: int, n_outputs: int) -> tuple[Loss, ...]:
    """The loss of each column of labels. One multi-class task may leave its width to be found."""
    columns = list(one_for_each(losses, range(n_columns)))
    unsized = [i for i, loss in enumerate(columns) if loss.multiclass and width(loss) == 1]
    if len(unsized) > 1:
        raise ValueError(
            f"loss has {len(unsized)} cross-entropy tasks, and it is unknown how they divide the "
            f"{n_outputs} outputs. Name the head's tasks in a dict, or give "
            "CrossEntropy(n_classes) for each."
        )
    needed = sum(map(width, columns))
    for column in unsized:
        columns[column] = with_classes(columns[column], n_outputs - needed + 1, f"task {column}")
    if not unsized and needed != n_outputs:
        raise ValueError(
            f"y has labels for {n_columns} tasks, whose losses take {needed} outputs, but there "
            f"are {n_outputs} outputs. Give a column of y for each task, with NaN where a label "
            "is missing, or task= where each row has one task."
        )
    return tuple(columns)


def with_classes(loss: Loss, n_outputs: int, task: str) -> Loss:
    """A multi-class loss with one class for each of the task's outputs."""
    assert isinstance(loss, CrossEntropy)
    if n_outputs < 2 or loss.n_classes not in (None, n_outputs):
        raise ValueError(
            f"{loss!r} needs one output for each of {loss.n_classes or 'two or more'} classes, "
            f"but {task} has {max(n_outputs, 0)}. With one output and two classes, use 'logistic'."
        )
    return loss if loss.n_classes else replace(loss, n_classes=n_outputs)
