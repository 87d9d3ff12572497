"""Matching the shapes of scores and labels, without ever broadcasting."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.data import check_tensor
from torchmtl.losses import Loss, width
from torchmtl.nn._task_losses import (
    Losses,
    check_keys,
    counted_columns,
    flatten_columns,
    named_columns,
)


class Columns(NamedTuple):
    """Scores `(..., n_outputs)`, labels `(..., n_columns)`, and each column's loss and name.

    `keys` names the entry of a dict of scores that each column is from.
    """

    z: Tensor
    y: Tensor
    losses: tuple[Loss, ...]
    names: Sequence[Hashable]
    keys: Sequence[Hashable] | None = None

    @property
    def outputs(self) -> list[range]:
        """The outputs that each column of labels is for."""
        return list(starmap(range, pairwise([0, *accumulate(map(width, self.losses))])))


def read_columns(losses: Losses, scores: Any, y: Any) -> Columns:
    """The scores and labels of shared rows, in the scores' dtype or in float32 if that is wider."""
    return (_read_named if isinstance(scores, Mapping) else _read_counted)(losses, scores, y)


def _read_counted(losses: Losses, scores: Any, y: Any) -> Columns:
    z = check_tensor(scores, "scores", scores, "the scores")
    if isinstance(y, Mapping):
        raise TypeError("y is a dict, but scores is a tensor; give the head a dict of tasks too.")
    outputs = z[..., None] if z.ndim < 2 else z
    y = _as_columns(y, z, "", None if _any_multiclass(losses) else outputs.shape[-1])
    columns = counted_columns(losses, y.shape[-1], outputs.shape[-1])
    return Columns(_widen(outputs, z), y, columns, range(len(columns)))


def _read_named(losses: Losses, scores: Mapping[Hashable, Any], y: Any) -> Columns:
    """The labels of a dict of scores are a dict too, or columns in its order."""
    first: Any = next(iter(scores.values()), None)
    outputs = {}
    for name, entry in scores.items():
        entry = check_tensor(entry, f"scores[{name!r}]", first, "the other scores")
        outputs[name] = entry[..., None] if entry.ndim < 2 else entry
        if outputs[name].shape[:-1] != (rows := next(iter(outputs.values())).shape[:-1]):
            raise ValueError(
                f"scores[{name!r}] has the shape {tuple(entry.shape)}, but the other scores have "
                f"the batch dimensions {tuple(rows)}; give all tasks the same rows."
            )
    by_name = named_columns(losses, {name: z.shape[-1] for name, z in outputs.items()})
    z = torch.cat([_widen(entry, entry) for entry in outputs.values()], -1)
    columns, names, keys = flatten_columns(by_name)
    if not isinstance(y, Mapping):
        return Columns(z, _as_columns(y, z, "", len(columns)), columns, names, keys)
    check_keys(y, "y", list(outputs))
    labels = [
        _as_columns(y[name], scores[name], f"[{name!r}]", len(own)) for name, own in by_name.items()
    ]
    return Columns(z, torch.cat(labels, -1), columns, names, keys)


def _as_columns(y: Any, z: Tensor, key: str, n_columns: int | None) -> Tensor:
    """The labels of these scores with an axis of columns, which one task may have left out."""
    y = check_tensor(y, f"y{key}", z, "the scores")
    rows = z.shape[:-1] if z.ndim > 1 else z.shape
    columns = y[..., None] if y.shape == rows else y
    if columns.shape[:-1] != rows or n_columns not in (None, columns.shape[-1]):
        raise ValueError(
            f"scores{key} has the shape {tuple(z.shape)} and y{key} has {tuple(y.shape)}, and a "
            "loss does not broadcast. Give one label for each score, or one class id for each row "
            "of a cross-entropy task, or task= where each row has one task."
        )
    return _widen(columns, z)


def read_rows(losses: Losses, scores: Any, y: Any) -> tuple[Tensor, Tensor]:
    """Scores `(..., widest task)` and labels `(...)`."""
    advice = "With task=, the scores are those of head(x, task=task), and y has one label a row."
    if not isinstance(scores, Tensor):
        raise TypeError(f"scores is of type {type(scores).__name__}. {advice}")
    y = _widen(check_tensor(y, "y", scores, "the scores"), scores)
    scores = _widen(scores, scores)
    if y.shape in (scores.shape, (*scores.shape, 1)):
        return scores[..., None], y.reshape(scores.shape)
    padded = _any_multiclass(losses) or scores.shape[-1:] == (1,)
    if y.shape != scores.shape[:-1] or not padded:
        raise ValueError(
            f"scores has the shape {tuple(scores.shape)} and y has {tuple(y.shape)}. {advice}"
        )
    return scores, y


def _any_multiclass(losses: Losses) -> bool:
    if isinstance(losses, Loss):
        return losses.multiclass
    return any(
        loss.multiclass for loss in (losses.values() if isinstance(losses, dict) else losses)
    )


def _widen(values: Tensor, scores: Tensor) -> Tensor:
    return values.to(torch.promote_types(scores.dtype, torch.float32))
