"""Matching the shapes of scores and labels, without ever broadcasting."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl.data import Labelled, check_tensor, check_weights, ignored_values, weigh_labels
from torchmtl.losses import Loss, Losses, width
from torchmtl.nn._tasks import Columns, Tasks, check_known, columns_of_counted, columns_of_named


class SharedRows(NamedTuple):
    """Tasks on the same rows: scores `(..., n_outputs)`, labels and weights `(..., n_columns)`.

    Attributes:
        y: NaN where a label does not count.
        probabilities: The labels of one multi-class task, if they are `(..., n_classes)`. `y` is
            then the likeliest class.
        positions: Each column's place among the columns of all tasks.
        losses, names, keys: As in `Columns`.
    """

    z: Tensor
    y: Tensor
    probabilities: Tensor | None
    positions: Sequence[int]
    losses: Sequence[Loss]
    names: Sequence[Hashable]
    keys: Sequence[Hashable]
    weights: Any = None

    @property
    def outputs(self) -> list[range]:
        """The outputs that each column of labels is for."""
        return list(starmap(range, pairwise([0, *accumulate(map(width, self.losses))])))


def read_shared_rows(
    losses: Losses,
    scores: Any,
    y: Any,
    sample_weight: Any = None,
    ignore_index: Any = None,
    dim: int = -1,
    tasks: Tasks | None = None,
) -> tuple[Columns, list[SharedRows]]:
    """The columns of all tasks, and the scored ones grouped by the shape of their rows.

    `tasks` are the head's, of which a dict of scores may leave some out.
    """
    if isinstance(scores, Tensor) and isinstance(tasks, Mapping) and len(tasks) > 1:
        widths = list(tasks.values())
        if scores.ndim > 1 and scores.shape[dim] == sum(widths):  # All tasks' scores, side by side.
            scores = dict(zip(tasks, scores.split(widths, dim), strict=True))
    if isinstance(scores, Mapping):
        columns, groups = _read_named(losses, scores, y, dim, tasks)
    else:
        columns, groups = _read_counted(losses, scores, y, dim)
    if isinstance(sample_weight, Mapping):
        check_known(sample_weight, "sample_weight", columns.keys)
    return columns, [_weighed(group, sample_weight, ignore_index, dim) for group in groups]


def read_rows(losses: Losses, scores: Any, y: Any, dim: int = -1) -> tuple[Tensor, Tensor]:
    """Where each row has one task: scores `(..., widest task)` and labels `(...)`."""
    advice = "With task=, the scores are those of head(x, task=task), and y has one label a row."
    if not isinstance(scores, Tensor):
        raise TypeError(f"scores is of type {type(scores).__name__}. {advice}")
    y = _widen(check_tensor(y, "y", scores, "the scores"), scores)
    scores = _widen(scores, scores)
    if _axis_last(y, scores.ndim + 1, dim).shape in (scores.shape, (*scores.shape, 1)):
        return scores[..., None], y.reshape(scores.shape)
    z = _axis_last(scores, y.ndim + 1, dim)
    if y.shape != z.shape[:-1] or not (_any_multiclass(losses) or z.shape[-1:] == (1,)):
        raise ValueError(
            f"scores has the shape {tuple(scores.shape)} and y has {tuple(y.shape)}. {advice}"
        )
    return z, y


def read_labels(y: Tensor, sample_weight: Any, ignore_index: Any, columns: bool) -> Labelled:
    """A batch's labels and weights. A bad weight becomes NaN where it cannot raise."""
    if sample_weight is None:
        return weigh_labels(y, None, ignore_index)
    weights = check_tensor(sample_weight, "sample_weight", y, "the scores").to(y.dtype)
    rows = y.shape[:-1] if columns else y.shape
    if len(rows) > 1 and weights.shape == rows[:1]:  # One for each sequence or image.
        weights = weights.reshape(-1, *[1] * (len(rows) - 1)).expand(rows)
    weights = check_weights(weights, "sample_weight", y, columns=columns, wait=False)
    return weigh_labels(y, weights, ignore_index)


def _read_counted(
    losses: Losses, scores: Any, y: Any, dim: int
) -> tuple[Columns, list[SharedRows]]:
    z = _as_outputs(check_tensor(scores, "scores", scores, "the scores"), dim)
    if isinstance(y, Mapping):
        raise TypeError("y is a dict, but scores is a tensor; give the head a dict of tasks too.")
    n_columns = None if _any_multiclass(losses) else z.shape[-1]
    one_softmax = isinstance(losses, Loss) and losses.multiclass
    y, probabilities = _as_columns(y, scores, "", n_columns, dim, one_softmax)
    columns = columns_of_counted(losses, y.shape[-1], z.shape[-1])
    return columns, [SharedRows(z, y, probabilities, range(y.shape[-1]), *columns)]


def _read_named(
    losses: Losses, scores: Mapping[Any, Any], y: Any, dim: int, tasks: Tasks | None
) -> tuple[Columns, list[SharedRows]]:
    """The labels of a dict of scores are a dict too, or columns in the order of the tasks."""
    if not scores:
        raise ValueError("scores is an empty dict; give the scores of at least one task.")
    first = next(iter(scores.values()))
    z = {
        name: _as_outputs(check_tensor(entry, f"scores[{name!r}]", first, "the other scores"), dim)
        for name, entry in scores.items()
    }
    columns = _all_columns(losses, {name: entry.shape[-1] for name, entry in z.items()}, tasks)
    owned = {name: positions for name, positions in columns.by_task().items() if name in z}

    def group(names: list[Hashable], y: Tensor, probabilities: Tensor | None = None) -> SharedRows:
        positions = [position for name in names for position in owned[name]]
        own: list[Any] = [[field[position] for position in positions] for field in columns]
        return SharedRows(torch.cat([z[n] for n in names], -1), y, probabilities, positions, *own)

    if not isinstance(y, Mapping):
        if len(_by_rows({name: z[name] for name in owned})) > 1:
            shapes = {name: tuple(entry.shape) for name, entry in scores.items()}
            raise ValueError(
                f"scores has the shapes {shapes}, with different rows; give y as a dict."
            )
        whole = group(list(owned), y)
        y, _ = _as_columns(y, whole.z.movedim(-1, dim), "", len(whole.positions), dim, False)
        return columns, [whole._replace(y=y)]

    check_known(y, "y", list(scores))
    labels, groups = {}, []
    for name, positions in owned.items():
        if name not in y:
            labels[name] = z[name].new_full((*z[name].shape[:-1], len(positions)), torch.nan)
            continue
        softmax = columns.losses[positions[0]].multiclass
        own, soft = _as_columns(y[name], scores[name], f"[{name!r}]", len(positions), dim, softmax)
        if soft is None:
            labels[name] = own
        else:
            groups.append(group([name], own, soft))
    for names in _by_rows(labels):
        groups.append(group(names, torch.cat([labels[name] for name in names], -1)))
    return columns, groups


def _all_columns(losses: Losses, widths: dict[Any, int], tasks: Tasks | None) -> Columns:
    """The columns of the head's tasks if these are known, and else of those with scores."""
    if isinstance(tasks, Mapping):
        check_known(widths, "scores", list(tasks))
        widths = {**tasks, **widths}
    if isinstance(losses, dict) and all(name in losses for name in widths):
        losses = {name: losses[name] for name in widths}
    return columns_of_named(losses, widths)


def _by_rows(tensors: Mapping[Any, Tensor]) -> list[list[Hashable]]:
    """The names, grouped by their tensors' batch dimensions."""
    groups: list[list[Hashable]] = []
    for name, tensor in tensors.items():
        # torch.compile can trace this search, and not a dict with shapes for keys.
        for names in groups:
            if tensors[names[0]].shape[:-1] == tensor.shape[:-1]:
                names.append(name)
                break
        else:
            groups.append([name])
    return groups


def _weighed(group: SharedRows, weights: Any, ignore_index: Any, dim: int) -> SharedRows:
    """The group with a weight for each label. Both arguments may be dicts by task."""
    if isinstance(ignore_index, dict):
        own = {key: value for key, value in ignore_index.items() if key in group.keys}
        ignore_index = constant(ignored_values(own, group.keys), group.y)
    if isinstance(weights, Mapping):
        keys, each = list(dict.fromkeys(group.keys)), []
        parts = group.y.split([group.keys.count(key) for key in keys], -1)
        for key, y in zip(keys, parts, strict=True):
            each.append(read_labels(y, _axis_last(weights.get(key), y.ndim, dim), None, True)[1])
        weights = torch.cat(each, -1)
    else:
        weights = _axis_last(weights, group.y.ndim, dim)
    y, weights = read_labels(group.y, weights, ignore_index, columns=True)
    return group._replace(y=y, weights=weights)


def _as_outputs(scores: Tensor, dim: int) -> Tensor:
    """Scores with their outputs along a last axis, which one task may have left out."""
    return _widen(scores[..., None] if scores.ndim < 2 else scores.movedim(dim, -1), scores)


def _as_columns(
    y: Any, scores: Tensor, key: str, n_columns: int | None, dim: int, one_softmax: bool
) -> tuple[Tensor, Tensor | None]:
    """These scores' labels with a last axis of columns, and class probabilities if `y` has them."""
    y = check_tensor(y, f"y{key}", scores, "the scores")
    if one_softmax and y.ndim > 1 and y.shape == scores.shape:
        probabilities = _widen(y.movedim(dim, -1), scores)
        return _likeliest(probabilities), probabilities
    rows = scores.movedim(dim, -1).shape[:-1] if scores.ndim > 1 else scores.shape
    columns = y[..., None] if y.shape == rows else _axis_last(y, len(rows) + 1, dim)
    if columns.shape[:-1] != rows or n_columns not in (None, columns.shape[-1]):
        raise ValueError(
            f"scores{key} has the shape {tuple(scores.shape)} and y{key} has {tuple(y.shape)}, and "
            "a loss does not broadcast. Give one label for each score, or one class id for each "
            "row of a cross-entropy task, or task= where each row has one task. The scores' axis "
            f"is dim={dim}."
        )
    return _widen(columns, scores), None


def _likeliest(probabilities: Tensor) -> Tensor:
    """A column of class ids. A row of NaN, or of `ignore_index` throughout, keeps that value."""
    lowest = probabilities.amin(-1, keepdim=True)
    highest, best = probabilities.max(-1, keepdim=True)
    # Equal probabilities are at most 0.5.
    return torch.where(lowest.isnan() | (lowest == highest) & (lowest.abs() > 0.5), lowest, best)


def _axis_last(value: Any, ndim: int, dim: int) -> Any:
    """A tensor of `ndim` axes with the axis `dim` moved last. Any other value is left as it is."""
    moves = dim != -1 and isinstance(value, Tensor) and value.ndim == ndim > 1
    return value.movedim(dim, -1) if moves else value


def _any_multiclass(losses: Losses) -> bool:
    if isinstance(losses, Loss):
        return losses.multiclass
    each = losses.values() if isinstance(losses, dict) else losses
    return any(loss.multiclass for loss in each)


def _widen(values: Tensor, scores: Tensor) -> Tensor:
    """The values in the scores' dtype, or in float32 if that is wider."""
    return values.to(torch.promote_types(scores.dtype, torch.float32))
