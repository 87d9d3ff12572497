"""From each row's task, as the user names it, to its position among the tasks."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl._frames import as_labelled, is_pandas, list_some
from torchmtl.data._arrays import check_device, from_numpy
from torchmtl.data._validity import check_tensor, should_raise


def read_task_ids(
    task: Any,
    *,
    n_rows: int,
    n_tasks: int,
    task_names: tuple[Hashable, ...] | None,
    device: torch.device,
) -> Tensor:
    """Each row's task in a fit, `(n_rows,)` int64, from a label for each row or one for all."""
    known = range(n_tasks) if task_names is None else task_names
    labels, index = _for_each_row(task, n_rows, device)
    if unknown := set(labels).difference(known):
        raise ValueError(
            f"task holds {list_some(sort_labels(unknown))}, unknown to the fit; "
            f"choose among its tasks, {list_some(known)}."
        )
    if len(set(known)) < n_tasks:
        raise ValueError(
            f"task cannot pick among the fit's tasks, {list_some(known)}, since their names "
            "repeat; leave it out to predict them all."
        )
    return renumber(index, labels, known)


def read_task_labels(
    task: Any, n_rows: int, device: torch.device
) -> tuple[tuple[Hashable, ...], Tensor]:
    """The distinct labels in sorted order, and each row's position among them."""
    check_device(task, "task", device)
    if is_pandas(task, "Series", "Index", "Categorical"):
        plain = isinstance(task.dtype, np.dtype) and task.dtype.kind in "biuf"
        task = task.to_numpy() if plain else task.tolist()
    elif (series := as_labelled(task)) is not None and len(series.shape) == 1:
        task = series.to_numpy() if series.dtype.is_numeric() else series.to_list()
    elif not isinstance(task, Tensor | list | tuple):
        task = task.tolist() if isinstance(task, np.ma.MaskedArray) else np.asarray(task)
    shape = (len(task),) if isinstance(task, list | tuple) else tuple(task.shape)
    if shape != (n_rows,):
        raise ValueError(
            f"task has the shape {shape}, but X has {n_rows} rows; give one label for each row."
        )
    labels, index = _factorize(task)
    return tuple(labels), index.to(device)


def sort_labels(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """The labels in the order of the weight's rows."""
    try:
        return tuple(sorted(labels))
    except TypeError as error:
        kinds = " and ".join(sorted({type(label).__name__ for label in labels}))
        raise TypeError(
            f"task holds labels of type {kinds}, which cannot be sorted; "
            "give all numbers or all strings."
        ) from error


def renumber(index: Tensor, labels: Sequence[Hashable], among: Sequence[Hashable]) -> Tensor:
    """Positions in `labels` as positions in `among`, which holds them all."""
    position = {label: i for i, label in enumerate(among)}
    return index.new_tensor([position[label] for label in labels])[index]


def distinct_tasks(task: Any, rows: Tensor, rows_name: str) -> tuple[Sequence[Hashable], Tensor]:
    """The sorted labels, and each row's place among them in the shape of `rows`. It reads back."""
    if isinstance(task, Tensor):
        task = check_ids(task, rows, rows_name).flatten()
    labels, index = _for_each_row(task, rows.numel(), rows.device)
    return labels, index.view(rows.shape)


def locate_tasks(
    task: Any, names: Sequence[Hashable], rows: Tensor, rows_name: str
) -> tuple[Tensor, Tensor]:
    """Each row's position among `names`, and whether its task is known, in the shape of `rows`."""
    if not isinstance(task, Tensor):
        if isinstance(task, str | int):  # One task for all rows needs no copy to the device.
            position = rows.new_full(rows.shape, positions_of([task], names)[0], dtype=torch.long)
        else:
            labels, index = distinct_tasks(task, rows, rows_name)
            position = index.new_tensor(positions_of(labels, names))[index]
        return position, torch.ones_like(position, dtype=torch.bool)

    ids = check_ids(task, rows, rows_name)
    # Where the ids are positions no search is needed, and ONNX has none.
    if isinstance(names, range) or list(_numbering(names)) == list(range(len(names))):
        position = ids.clamp(0, len(names) - 1)
        known = position == ids
    else:
        pairs = sorted(_numbering(names).items())
        numbers, positions = constant(tuple(zip(*pairs, strict=True)), ids)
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


def positions_of(labels: Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """The position of each label, which is a task's name or its id."""
    known: dict[Any, int] = {**_numbering(names), **{name: i for i, name in enumerate(names)}}
    if unknown := [label for label in labels if label not in known]:
        tasks = f"0 to {len(names) - 1}" if isinstance(names, range) else list_some(names)
        raise ValueError(
            f"task holds {list_some(unknown)}, but the {len(names)} tasks are {tasks}; "
            "choose among them."
        )
    return [known[label] for label in labels]


def _numbering(names: Sequence[Hashable]) -> dict[int, int]:
    """The position that each id stands for: names that are whole numbers are their own ids."""
    own = {
        int(name): position
        for position, name in enumerate(names)
        if isinstance(name, (int, float)) and name % 1 == 0
    }
    return own or {position: position for position in range(len(names))}


def _for_each_row(
    task: Any, n_rows: int, device: torch.device
) -> tuple[tuple[Hashable, ...], Tensor]:
    """`read_task_labels`, where one label may stand for all rows."""
    is_one = isinstance(task, str | bytes) or not isinstance(task, Iterable)
    if is_one or getattr(task, "ndim", None) == 0:
        labels, index = read_task_labels([task], 1, device)
        return labels, index.expand(n_rows)
    return read_task_labels(task, n_rows, device)


def _factorize(task: Any) -> tuple[Sequence[Hashable], Tensor]:
    if isinstance(task, Tensor):
        if not (task.is_floating_point() and task.isnan().any()):
            labels, index = task.detach().unique(return_inverse=True)
            return labels.tolist(), index
        task = task.tolist()
    elif isinstance(task, np.ndarray) and task.dtype.kind in "biufSU" and (task == task).all():
        distinct, inverse = np.unique(task, return_inverse=True)
        return distinct.tolist(), from_numpy(inverse).long()
    return _factorize_objects([_plain(label) for label in task])


def _factorize_objects(task: list[Any]) -> tuple[Sequence[Hashable], Tensor]:
    try:
        distinct = set(task)
    except TypeError as error:
        raise TypeError(
            f"task holds a value that is no label ({error}); give a number or a string a row."
        ) from error
    if any(map(_is_missing, distinct)):
        row = next(row for row, label in enumerate(task) if _is_missing(label))
        raise ValueError(f"task has {task[row]} at row {row}; give that row a task, or drop it.")
    labels = sort_labels(distinct)
    position = {label: i for i, label in enumerate(labels)}
    index = [position[label] for label in task]
    return labels, torch.tensor(index, dtype=torch.int64, device="cpu")


def _plain(label: Any) -> Any:
    """A NumPy or torch scalar as a Python one. A date is kept: it could turn into an integer."""
    if isinstance(label, np.generic | np.ndarray | Tensor) and not isinstance(label, np.datetime64):
        return label.tolist()
    return label


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True
