"""The user's task labels as indices."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmtl._frames import as_labelled, is_pandas, list_some
from torchmtl.data._arrays import check_device, from_numpy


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
    if isinstance(task, str | bytes) or not isinstance(task, Iterable) or _is_scalar_array(task):
        labels, index = read_task_labels([task], 1, device)
        index = index.expand(n_rows)
    else:
        labels, index = read_task_labels(task, n_rows, device)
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


def _is_scalar_array(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0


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
