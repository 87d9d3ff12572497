"""Making the ranks agree on the problem whose rows they share."""

import functools
from dataclasses import replace
from typing import Any

import torch

from torchmtl.data._dataset import Dataset
from torchmtl.data._features import check_same_columns
from torchmtl.data._ranks import Ranks
from torchmtl.data._tasks import renumber, sort_labels


def agree(dataset: Dataset, ranks: Ranks, *, labelled_rows: bool) -> Dataset:
    """This rank's rows, under the tasks, column names and dtypes of the whole problem.

    Every rank judges the same gathered facts, so all raise or none does. With `labelled_rows`,
    the tasks came from `task=`, and a rank need not hold them all.
    """
    tensors = {
        field: tensor
        for field in ("features", "y", "sample_weight")
        if (tensor := getattr(dataset, field)) is not None
    }
    own = {field: tensor.dtype for field, tensor in tensors.items()} | {"features": dataset.dtype}
    dtypes = {field: own[field] for field, tensor in tensors.items() if tensor.numel()}
    local = (_outline(dataset, labelled_rows), dataset.feature_names, dataset.task_names, dtypes)
    outlines, columns, labels, all_dtypes = zip(*ranks.gather(local), strict=True)
    _check_outlines(outlines)

    named = next((rank for rank, names in enumerate(columns) if names is not None), 0)
    for rank, names in enumerate(columns):
        check_same_columns(names, f"X on rank {rank}", columns[named], f"rank {named}")
    changes: dict[str, Any] = {"feature_names": columns[named]}

    # A rank without rows does not affect the dtype.
    with_rows = [dtypes for dtypes in all_dtypes if dtypes]
    if not with_rows:
        raise ValueError("X has no rows on any rank; give at least one.")
    for field, tensor in tensors.items():
        widest = functools.reduce(torch.promote_types, [dtypes[field] for dtypes in with_rows])
        as_it_is = widest == own[field] or (field == "y" and not tensor.is_floating_point())
        changes[field] = tensor if as_it_is else tensor.to(widest)

    if labelled_rows and dataset.task_index is not None:
        everyone = sort_labels(set().union(*labels))
        index = renumber(dataset.task_index, dataset.task_names or (), everyone)
        changes.update(task_index=index, task_names=everyone, n_tasks=len(everyone))
    return replace(dataset, **changes)


def _outline(dataset: Dataset, labelled_rows: bool) -> dict[str, Any]:
    """What must be the same on every rank, under the words for it in a message."""
    layout = "shared rows" if dataset.task_index is None else "one design for each task"
    weights = dataset.sample_weight
    outline = {
        "The layout of the data": "one task= label a row" if labelled_rows else layout,
        "The number of features in X": dataset.features.shape[1],
        "X": "dense" if dataset.features.layout == torch.strided else "sparse",
        "The kind of device of X": dataset.device.type,
        "y": "a vector" if dataset.flat_targets else "not a vector",
        "sample_weight": None if weights is None else f"{weights.ndim}-D",
    }
    if not labelled_rows:
        outline["The number of tasks in y"] = dataset.n_tasks
        outline["The naming of the tasks in y"] = dataset.task_names
    return outline


def _check_outlines(outlines: tuple[dict[str, Any], ...]) -> None:
    for rank, outline in enumerate(outlines):
        for subject, expected in outlines[0].items():
            if outline[subject] != expected:
                raise ValueError(
                    f"{subject} is {outline[subject]} on rank {rank}, but {expected} on rank 0; "
                    "the ranks may differ only in the rows that they hold."
                )
