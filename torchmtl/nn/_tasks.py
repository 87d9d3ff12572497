"""A head's tasks, the loss of each, and the columns of labels that follow from the two."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

from torchmtl._frames import list_some
from torchmtl.losses import CrossEntropy, Loss, Losses, one_for_each, width

Tasks = int | Mapping[Any, int]


class Columns(NamedTuple):
    """The columns of labels. A multi-class task has one, and any other has one for each output.

    Attributes:
        losses: Each column's loss.
        names: Each column's name, as `solve` gives it.
        keys: Each column's task: its name, or else its position.
    """

    losses: Sequence[Loss]
    names: Sequence[Hashable]
    keys: Sequence[Hashable]

    def by_task(self) -> dict[Hashable, list[int]]:
        """The positions of each task's columns."""
        positions: dict[Hashable, list[int]] = {}
        for position, key in enumerate(self.keys):
            positions.setdefault(key, []).append(position)
        return positions


def read_count(value: Any, name: str, alternative: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; give a positive integer{alternative}.")
    return int(value)


def read_tasks(tasks: Any) -> int | dict[Any, int]:
    if isinstance(tasks, Mapping) and tasks:
        return {name: read_count(size, f"tasks[{name!r}]") for name, size in tasks.items()}
    return read_count(tasks, "tasks", " or a dict of name → outputs")


def read_dim(dim: Any) -> int:
    if isinstance(dim, bool) or not isinstance(dim, Integral):
        raise TypeError(f"dim is {dim!r}; give an axis, such as -1, or 1 for (B, C, H, W).")
    return int(dim)


def widths_of(tasks: Tasks) -> Mapping[Any, int]:
    """Each task's number of outputs. Counted tasks go by their positions."""
    return dict.fromkeys(range(tasks), 1) if isinstance(tasks, int) else tasks


def output_names(widths: Iterable[tuple[Any, int]]) -> tuple[Hashable, ...]:
    """A name for each output of tasks with these names and widths, as `solve` names its columns."""
    return tuple(key if n == 1 else f"{key}[{at}]" for key, n in widths for at in range(n))


def check_known(given: Mapping[Any, Any], name: str, tasks: Sequence[Hashable]) -> None:
    """Refuse a dict with an entry that is for no task."""
    if any(key not in tasks for key in given):
        raise ValueError(
            f"{name} has the keys {list_some(given)}, but the tasks are {list_some(tasks)}. "
            "Give entries for these alone."
        )


def columns_of_named(losses: Losses, widths: Mapping[Any, int]) -> Columns:
    """The columns of tasks with these names and numbers of outputs."""
    each: list[Loss] = []
    names: list[Hashable] = []
    keys: list[Hashable] = []
    for (key, size), loss in zip(widths.items(), one_for_each(losses, list(widths)), strict=True):
        own = [with_classes(loss, size, f"task {key!r}")] if loss.multiclass else [loss] * size
        each += own
        names += [key] if len(own) == 1 else [f"{key}[{column}]" for column in range(size)]
        keys += [key] * len(own)
    return Columns(tuple(each), tuple(names), tuple(keys))


def columns_of_counted(losses: Losses, n_columns: int, n_outputs: int) -> Columns:
    """So many columns for so many outputs. One multi-class task may leave its width to be found."""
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
    return Columns(tuple(columns), range(n_columns), range(n_columns))


def with_classes(loss: Loss, n_outputs: int, task: str) -> Loss:
    """A multi-class loss with one class for each of the task's outputs."""
    assert isinstance(loss, CrossEntropy)
    if n_outputs < 2 or loss.n_classes not in (None, n_outputs):
        raise ValueError(
            f"{loss!r} needs one output for each of {loss.n_classes or 'two or more'} classes, "
            f"but {task} has {max(n_outputs, 0)}. With one output and two classes, use 'logistic'."
        )
    return loss if loss.n_classes else replace(loss, n_classes=n_outputs)
