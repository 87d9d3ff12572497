"""Matching the shapes of scores and labels, without ever broadcasting."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl.data import Labelled, check_tensor, check_weights, ignored_values, weigh_labels
from torchmtl.losses import Loss, width
from torchmtl.nn._task_losses import (
    Losses,
    check_known,
    counted_columns,
    flatten_columns,
    named_columns,
)


class SharedRows(NamedTuple):
    """Tasks on the same rows: scores `(..., n_outputs)`, labels and weights `(..., n_columns)`.

    Attributes:
        y: NaN where a label does not count.
        losses: Each column's loss.
        names: Each column's name.
        keys: Each column's task: its entry in a dict of scores, or else its position.
        probabilities: The labels of one multi-class task, if they are `(..., n_classes)`. `y` is
            then the likeliest class.
    """

    z: Tensor
    y: Tensor
    losses: tuple[Loss, ...]
    names: Sequence[Hashable]
    keys: Sequence[Hashable]
    weights: Any = None
    probabilities: Tensor | None = None

    @property
    def outputs(self) -> list[range]:
        """The outputs that each column of labels is for."""
        return list(starmap(range, pairwise([0, *accumulate(map(width, self.losses))])))


def features_last(value: Any, ndim: int, dim: int) -> Any:
    """A tensor of `ndim` axes with the axis `dim` moved last. Any other is left as it is."""
    if isinstance(value, Mapping):
        return {key: features_last(entry, ndim, dim) for key, entry in value.items()}
    moves = dim != -1 and isinstance(value, Tensor) and value.ndim == ndim > 1
    return value.movedim(dim, -1) if moves else value


def read_groups(
    losses: Losses,
    scores: Any,
    y: Any,
    sample_weight: Any = None,
    ignore_index: Any = None,
    dim: int = -1,
) -> list[SharedRows]:
    """The tasks, grouped by the shape of their rows, in the scores' dtype or at least float32."""
    if isinstance(scores, Mapping):
        groups = _read_named(losses, scores, y, dim)
    else:
        groups = [_read_counted(losses, scores, y, dim)]
    if isinstance(sample_weight, Mapping):
        check_known(sample_weight, "sample_weight", [key for g in groups for key in g.keys])
    return [_weighed(group, sample_weight, ignore_index, dim) for group in groups]


def read_labels(y: Tensor, sample_weight: Any, ignore_index: Any, columns: bool) -> Labelled:
    """A batch's labels and weights. A bad weight becomes NaN where it cannot raise."""
    weights = None if sample_weight is None else _read_weights(sample_weight, y, columns)
    return weigh_labels(y, weights, ignore_index)


def _read_weights(given: Any, y: Tensor, columns: bool) -> Tensor:
    weights = check_tensor(given, "sample_weight", y, "the scores").to(y.dtype)
    rows = y.shape[:-1] if columns else y.shape
    if len(rows) > 1 and weights.shape == rows[:1]:  # One for each sequence or image.
        weights = weights.reshape(-1, *[1] * (len(rows) - 1)).expand(rows)
    return check_weights(weights, "sample_weight", y, columns=columns, wait=False)


def _weighed(group: SharedRows, given: Any, ignore_index: Any, dim: int) -> SharedRows:
    y = group.y
    if isinstance(ignore_index, dict):
        own = {key: mark for key, mark in ignore_index.items() if key in group.keys}
        ignore_index = constant(ignored_values(own, group.keys), y)
    given = features_last(given, y.ndim, dim)
    if isinstance(given, Mapping):
        keys = list(dict.fromkeys(group.keys))
        parts = zip(keys, y.split([group.keys.count(key) for key in keys], -1), strict=True)
        given = torch.cat([read_labels(p, given.get(k), None, True).weights for k, p in parts], -1)
    y, weights = read_labels(y, given, ignore_index, columns=True)
    return group._replace(y=y, weights=weights)


def _read_counted(losses: Losses, scores: Any, y: Any, dim: int) -> SharedRows:
    z = _as_outputs(check_tensor(scores, "scores", scores, "the scores"), dim)
    if isinstance(y, Mapping):
        raise TypeError("y is a dict, but scores is a tensor; give the head a dict of tasks too.")
    one_softmax = isinstance(losses, Loss) and losses.multiclass
    if one_softmax and (probabilities := _as_probabilities(y, scores, "", dim)) is not None:
        columns = counted_columns(losses, 1, z.shape[-1])
        return SharedRows(z, _likeliest(probabilities), columns, [0], [0], None, probabilities)
    y = _as_columns(y, scores, "", None if _any_multiclass(losses) else z.shape[-1], dim)
    columns = counted_columns(losses, y.shape[-1], z.shape[-1])
    return SharedRows(z, y, columns, range(len(columns)), range(len(columns)))


def _read_named(losses: Losses, scores: Mapping[Any, Any], y: Any, dim: int) -> list[SharedRows]:
    """The labels of a dict of scores are a dict too, or columns in its order."""
    first: Any = next(iter(scores.values()), None)
    outputs = {
        name: _as_outputs(check_tensor(entry, f"scores[{name!r}]", first, "the other scores"), dim)
        for name, entry in scores.items()
    }
    if isinstance(losses, dict) and all(name in losses for name in outputs):
        losses = {name: losses[name] for name in outputs}
    by_name = named_columns(losses, {name: z.shape[-1] for name, z in outputs.items()})
    together: list[list[Hashable]] = []
    labels, groups = {}, []
    if isinstance(y, Mapping):
        check_known(y, "y", list(outputs))
    for name, z in outputs.items():
        own, key = by_name[name], f"[{name!r}]"
        if isinstance(y, Mapping) and name not in y:
            labels[name] = z.new_full((*z.shape[:-1], len(own)), torch.nan)
        elif isinstance(y, Mapping):
            soft = _as_probabilities(y[name], scores[name], key, dim) if own[0].multiclass else None
            if soft is not None:
                groups.append(SharedRows(z, _likeliest(soft), own, [name], [name], None, soft))
                continue
            labels[name] = _as_columns(y[name], scores[name], key, len(own), dim)
        # torch.compile can trace this search, and not a dict with shapes for keys.
        for names in together:
            if outputs[names[0]].shape[:-1] == z.shape[:-1]:
                names.append(name)
                break
        else:
            together.append([name])
    if not isinstance(y, Mapping) and len(together) > 1:
        shapes = {name: tuple(entry.shape) for name, entry in scores.items()}
        raise ValueError(f"scores has the shapes {shapes}, with different rows; give y as a dict.")
    for names in together:
        z = torch.cat([outputs[name] for name in names], -1)
        columns = flatten_columns({name: by_name[name] for name in names})
        if isinstance(y, Mapping):
            joined = torch.cat([labels[name] for name in names], -1)
        else:
            joined = _as_columns(y, z.movedim(-1, dim), "", len(columns[0]), dim)
        groups.append(SharedRows(z, joined, *columns))
    return groups


def _as_outputs(scores: Tensor, dim: int) -> Tensor:
    """Scores with their outputs along a last axis, which one task may have left out."""
    return _widen(scores[..., None] if scores.ndim < 2 else scores.movedim(dim, -1), scores)


def _as_probabilities(y: Any, scores: Tensor, key: str, dim: int) -> Tensor | None:
    y = check_tensor(y, f"y{key}", scores, "the scores")
    return _widen(y.movedim(dim, -1), scores) if y.ndim > 1 and y.shape == scores.shape else None


def _likeliest(probabilities: Tensor) -> Tensor:
    """A column of class ids. A row that holds one value throughout is a class or a mark."""
    lowest = probabilities.amin(-1, keepdim=True)
    highest, best = probabilities.max(-1, keepdim=True)
    return torch.where(lowest.isnan() | (lowest == highest) & (lowest.abs() > 0.5), lowest, best)


def _as_columns(y: Any, scores: Tensor, key: str, n_columns: int | None, dim: int) -> Tensor:
    """The labels of these scores with a last axis of columns, which one task may have left out."""
    y = check_tensor(y, f"y{key}", scores, "the scores")
    rows = scores.movedim(dim, -1).shape[:-1] if scores.ndim > 1 else scores.shape
    columns = y[..., None] if y.shape == rows else features_last(y, len(rows) + 1, dim)
    if columns.shape[:-1] != rows or n_columns not in (None, columns.shape[-1]):
        raise ValueError(
            f"scores{key} has the shape {tuple(scores.shape)} and y{key} has {tuple(y.shape)}, and "
            "a loss does not broadcast. Give one label for each score, or one class id for each "
            "row of a cross-entropy task, or task= where each row has one task. The scores' axis "
            f"is dim={dim}."
        )
    return _widen(columns, scores)


def read_rows(losses: Losses, scores: Any, y: Any, dim: int = -1) -> tuple[Tensor, Tensor]:
    """Scores `(..., widest task)` and labels `(...)`."""
    advice = "With task=, the scores are those of head(x, task=task), and y has one label a row."
    if not isinstance(scores, Tensor):
        raise TypeError(f"scores is of type {type(scores).__name__}. {advice}")
    y = _widen(check_tensor(y, "y", scores, "the scores"), scores)
    scores = _widen(scores, scores)
    if features_last(y, scores.ndim + 1, dim).shape in (scores.shape, (*scores.shape, 1)):
        return scores[..., None], y.reshape(scores.shape)
    z = features_last(scores, y.ndim + 1, dim)
    if y.shape != z.shape[:-1] or not (_any_multiclass(losses) or z.shape[-1:] == (1,)):
        raise ValueError(
            f"scores has the shape {tuple(scores.shape)} and y has {tuple(y.shape)}. {advice}"
        )
    return z, y


def _any_multiclass(losses: Losses) -> bool:
    if isinstance(losses, Loss):
        return losses.multiclass
    return any(
        loss.multiclass for loss in (losses.values() if isinstance(losses, dict) else losses)
    )


def _widen(values: Tensor, scores: Tensor) -> Tensor:
    return values.to(torch.promote_types(scores.dtype, torch.float32))
