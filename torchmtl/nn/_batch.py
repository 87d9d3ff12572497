"""A batch's losses, summed for each task, with its labels checked."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.data import check_ids, check_tensor, distinct_tasks, locate_tasks, should_raise
from torchmtl.losses import BinaryLoss, Loss
from torchmtl.nn._shapes import read_columns, read_rows
from torchmtl.nn._task_losses import (
    Losses,
    with_classes,
)
from torchmtl.solvers import group_tasks, width


class Block(NamedTuple):
    """Tasks with one loss: each one's weighted sum of it, and its weighted count of labels."""

    loss: Loss
    sums: Tensor
    counts: Tensor
    valid: Tensor


def shared_row_blocks(losses: Losses, scores: Any, y: Any, sample_weight: Any) -> list[Block]:
    """The blocks of a batch in which every row has a score for every task."""
    batch = read_columns(losses, scores, y)
    z, y, columns, names = batch
    weights = _read_weights(sample_weight, y, [y.shape[:-1], y.shape])

    blocks = []
    for loss, tasks in group_tasks(columns):
        own_z, own_y, own_weights = z, y, weights
        if len(tasks) < len(columns):
            owned = batch.outputs
            outputs = [output for task in tasks for output in owned[task]]
            own_z, own_y, own_weights = z[..., outputs], y[..., tasks], weights[..., tasks]
        if loss.multiclass:
            own_z = own_z.unflatten(-1, (len(tasks), -1))
        values, counts, valid = _terms(loss, own_z, own_y, own_weights)
        if should_raise(valid):
            for task in tasks:
                loss.check(y[..., task], f"y for task {names[task]!r}")
        sums, counts = (part.reshape(-1, len(tasks)).sum(0) for part in (values, counts))
        blocks.append(Block(loss, sums, counts, valid))
    return blocks


def per_row_blocks(
    losses: Losses, scores: Any, y: Any, task: Any, sample_weight: Any, by_label: bool
) -> tuple[list[Block], Sequence[Hashable] | None]:
    """The blocks of a batch in which each row has one task.

    Under one loss the tasks are those in the batch. With `by_label`, their labels are returned.
    """
    z, y = read_rows(losses, scores, y)
    weights = _read_weights(sample_weight, y, [y.shape])
    labels, known = None, None
    if not isinstance(losses, Loss):
        names = list(losses) if isinstance(losses, dict) else range(len(losses))
        index, known = locate_tasks(task, names, y, "y")
        groups = group_tasks(list(losses.values()) if isinstance(losses, dict) else losses)
        n_tasks = len(losses)
    elif by_label or not isinstance(task, Tensor):
        labels, index = distinct_tasks(task, y, "y")
        groups, n_tasks = [(losses, [])], len(labels)
    else:
        # A task's first place in the sorted ids numbers it, with no count of the tasks read back.
        ids = check_ids(task, y, "y").flatten()
        index = torch.searchsorted(ids.sort().values, ids)
        groups, n_tasks = [(losses, [])], len(ids)

    blocks = []
    for loss, tasks in groups:
        own_y = y
        if len(groups) > 1:
            own_y = y.masked_fill(~torch.isin(index, index.new_tensor(tasks)), torch.nan)
        values, counts, valid = _row_terms(loss, z, own_y, weights)
        terms = torch.stack([values.flatten(), counts.flatten()])
        totals = terms.new_zeros(2, n_tasks).index_add(1, index.flatten(), terms)
        sums, counts = totals[:, tasks] if len(groups) > 1 else totals
        valid = valid if known is None else valid & known.all()
        blocks.append(Block(loss, sums, counts.detach(), valid))
    return blocks, labels


def _terms(loss: Loss, z: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each label's weighted loss and its weight, and whether all labels fit the loss."""
    missing = y.isnan()
    fits = loss.fits(y)
    valid = (fits | missing).all()
    if isinstance(loss, BinaryLoss):
        valid = valid & ~_mixes_codings(y)
    weights = weights.masked_fill(missing, 0)
    # A score without a label may be anything: it must reach neither the value nor the gradient.
    unused = weights == 0
    z = z.masked_fill(unused[..., None] if loss.multiclass else unused, 0)
    values = loss.value(z, loss.encode(y.masked_fill(missing | ~fits, 0)))
    return values * weights, weights, valid


def _mixes_codings(y: Tensor) -> Tensor:
    """Whether a column has −1 beside 0, where one of them most likely marks a missing label."""
    columns = y.reshape(-1, y.shape[-1])
    return ((columns == -1).any(0) & (columns == 0).any(0)).any()


def _row_terms(loss: Loss, z: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`_terms` for rows of scores that are padded with −inf to the width of the widest task."""
    n_outputs = (z != -torch.inf).sum(-1)
    if loss.multiclass:
        as_declared = n_outputs > 1 if width(loss) == 1 else n_outputs == width(loss)
        right_width = as_declared & (y < n_outputs)
        own_z = z.reshape(-1, 1, z.shape[-1])
        sized = with_classes(type(loss)(), z.shape[-1], "each row of scores")
    else:
        right_width, own_z, sized = n_outputs <= 1, z[..., 0].reshape(-1, 1), loss
    values, counts, valid = _terms(sized, own_z, y.reshape(-1, 1), weights.reshape(-1, 1))
    if should_raise(valid):
        sized.check(y.flatten(), "y")
    right_width = right_width | y.isnan()
    if should_raise(right_width):
        row = tuple((~right_width).nonzero()[0].tolist())
        raise ValueError(
            f"y holds {float(y[row]):g} at index {row}, whose task has {int(n_outputs[row])} "
            f"outputs; that does not fit {loss!r}. A multi-class task has one output for each "
            "class and any other has one, and the losses must be in the order of the head's tasks."
        )
    return values, counts, valid & right_width.all()


def _read_weights(sample_weight: Any, y: Tensor, shapes: list[torch.Size]) -> Tensor:
    """A weight for each label. One that is negative or infinite becomes NaN, if it cannot raise."""
    if sample_weight is None:
        return torch.ones_like(y)
    weights = check_tensor(sample_weight, "sample_weight", y, "the scores").to(y.dtype)
    if weights.shape not in shapes:
        raise ValueError(
            f"sample_weight has the shape {tuple(weights.shape)}; give one weight for each row or "
            f"label, in the shape {' or '.join(str(tuple(shape)) for shape in shapes)}."
        )
    valid = (weights >= 0) & weights.isfinite()
    if should_raise(valid):
        place = tuple((~valid).nonzero()[0].tolist())
        raise ValueError(
            f"sample_weight holds {float(weights[place]):g} at index {place}; "
            "give finite weights of 0 or more."
        )
    weights = weights.masked_fill(~valid, torch.nan)
    return weights if weights.ndim == y.ndim else weights[..., None].expand_as(y)
