"""Rows of class probabilities as labels.

Such a task keeps one column of y, with each row's likeliest class, which serves for folds and
metrics. The probabilities lie beside it in `Dataset.probabilities`.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl.data._arrays import as_floats, is_dict, read_dense
from torchmtl.data._dataset import Dataset
from torchmtl.data._device import moved
from torchmtl.data._ranks import Ranks
from torchmtl.data._read import is_per_task, read_dataset

# How far a row's sum may lie from 1. A softmax in bfloat16 is off by up to 0.004.
SUM_TOLERANCE = 0.02


def are_probabilities(rows: Tensor) -> Tensor:
    """For each row along the last axis, whether it is non-negative and adds up to 1."""
    return (rows >= 0).all(-1) & ((rows.sum(-1) - 1).abs() <= SUM_TOLERANCE)


def check_probabilities(rows: Tensor, where: str) -> None:
    """Refuse a row that is neither class probabilities nor missing, which is all NaN."""
    if (wrong := ~(are_probabilities(rows) | rows.isnan().all(-1))).any():
        place = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"{where} has a row at index {place} that adds up to {float(rows[place].sum()):g}, "
            f"with a least entry of {float(rows[place].min()):g}. Give class ids, or class "
            "probabilities that are at least 0 and add up to 1, such as logits.softmax(-1)."
        )


def read_with_probabilities(
    X: Any, y: Any, n_classes: Callable[[Hashable], int | None], ranks: Ranks, **options: Any
) -> Dataset:
    """`read_dataset`, where a matrix of labels may hold one task's class probabilities.

    Args:
        X: As for `read_dataset`.
        y: Likewise.
        n_classes: For a key of y, or None for all of y: the task's number of classes, 0 if only
            the labels can tell it, and None if its loss takes no classes.
        ranks: The processes that share the rows.
        **options: The other keywords of `read_dataset`.
    """
    long = options.get("task") is not None or is_per_task(X)
    listed = is_per_task(X) and isinstance(y, list | tuple)
    pairs = y.items() if is_dict(y) else enumerate(y) if listed else [(None, y)]
    entries: dict[Any, Any] = dict(pairs)
    matrices, votes = {}, set()
    with ranks.together():
        for key, entry in entries.items():
            if (expected := n_classes(key)) is None:
                continue
            device = entry.device if isinstance(entry, Tensor) else torch.device("cpu")
            values = read_dense(entry, "y" if key is None else f"y[{key!r}]", device)
            if values.ndim == 2 and values.shape[1] > 1:
                matrices[key] = values = as_floats(values, device)
                # On shared rows, whole numbers may as well be the class ids of several tasks.
                if long or expected == values.shape[1] or _has_soft_row(values):
                    votes.add(key)
    chosen = set().union(*ranks.gather(votes))
    if not chosen:
        return read_dataset(X, y, ranks=ranks, **options)

    matrices = {key: rows for key, rows in matrices.items() if key in chosen}
    for key, rows in matrices.items():
        is_row = (~rows.isnan()).sum(1) > 1 if long else ~rows.isnan().all(1)
        ids = torch.where(is_row, rows.nan_to_num(-1).argmax(1), rows[:, 0])
        entries[key] = ids if isinstance(entries[key], Tensor) else ids.tolist()
        matrices[key] = rows if is_row.all() else rows.masked_fill(~is_row[:, None], torch.nan)
    labels = entries if is_dict(y) else list(entries.values()) if listed else entries[None]
    dataset = read_dataset(X, labels, ranks=ranks, **options)

    found = {key: moved(rows, dataset.device) for key, rows in matrices.items()}
    if not is_per_task(X):
        return replace(dataset, probabilities=tuple(map(found.get, dataset.task_keys or [None])))
    widest = max((rows.shape[1] for rows in found.values()), default=2)
    pieces = []
    for key in dataset.task_keys or range(dataset.n_tasks):
        rows = found.get(key, dataset.y.new_empty(len(entries[key]), 0))
        pieces.append(pad(rows, (0, widest - rows.shape[1]), value=torch.nan))
    return replace(dataset, probabilities=(torch.cat(pieces),))


def _has_soft_row(values: Tensor) -> bool:
    return bool(((values % 1 > 0).any(1) & are_probabilities(values)).any())
