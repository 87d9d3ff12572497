"""A batch's losses, summed for each task, with its labels checked."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl._frames import check_order
from torchmtl._opting import able, is_builtin
from torchmtl.data import (
    Labelled,
    are_probabilities,
    check_ids,
    check_probabilities,
    distinct_tasks,
    locate_tasks,
    should_raise,
    weigh_labels,
)
from torchmtl.losses import (
    BinaryLoss,
    CrossEntropy,
    FoldsWeights,
    Loss,
    group_tasks,
    mixes_codings,
    width,
)
from torchmtl.nn._shapes import SharedRows
from torchmtl.nn._task_losses import with_classes


class TaskSums(NamedTuple):
    """Tasks with one loss: each one's weighted sum of it, and its weighted count of labels."""

    loss: Loss
    tasks: Sequence[int]
    sums: Tensor
    counts: Tensor
    valid: Tensor


def shared_row_blocks(batch: SharedRows) -> list[TaskSums]:
    """The blocks of tasks that each have a score in every row."""
    labels = Labelled(batch.y, batch.weights)
    if batch.probabilities is not None:
        return [_probability_block(batch, batch.probabilities)]
    blocks = []
    for loss, tasks in group_tasks(batch.losses):
        check_order(loss, [batch.names[task] for task in tasks])
        z, own = batch.z, labels
        if len(tasks) < len(batch.losses):
            owned = batch.outputs
            z = _take(z, [output for task in tasks for output in owned[task]])
            own = Labelled(_take(labels.y, tasks), _take(labels.weights, tasks))
        if loss.multiclass:
            z = z.unflatten(-1, (len(tasks), -1))
        values, valid = _terms(loss, z, own, None)
        if should_raise(valid):
            for task in tasks:
                loss.check(labels.y[..., task].flatten(), f"y for task {batch.names[task]!r}")
        sums, counts = (part.reshape(-1, len(tasks)).sum(0) for part in (values, own.weights))
        blocks.append(TaskSums(loss, tasks, sums, counts, valid))
    return blocks


def _probability_block(batch: SharedRows, probabilities: Tensor) -> TaskSums:
    """The expected cross-entropy under each row's class probabilities."""
    loss: Any = batch.losses[0]
    missing = batch.y.isnan()
    z, p = batch.z.masked_fill(missing, 0), probabilities.masked_fill(missing, 0)
    valid = are_probabilities(p) | missing[..., 0]
    if should_raise(valid):
        check_probabilities(
            p.detach().masked_fill(missing, torch.nan), f"y for task {batch.names[0]!r}"
        )
    if type(loss).value is CrossEntropy.value:
        values = loss.value(z, p)
    else:  # A subclass's own formula knows class ids only.
        ids = torch.arange(p.shape[-1], device=p.device).expand(p.shape)
        values = (p * loss.value(z[..., None, :].expand(*p.shape, -1), ids)).sum(-1)
    weights = batch.weights[..., 0]
    return TaskSums(loss, [0], (values * weights).sum()[None], weights.sum()[None], valid.all())


def known_task_blocks(
    losses: Sequence[Loss], names: Sequence[Hashable], z: Tensor, labels: Labelled, task: Any
) -> list[TaskSums]:
    """The blocks of a batch in which each row has one of these tasks."""
    index, known = locate_tasks(task, names, labels.y, "y")
    blocks = []
    for loss, tasks in group_tasks(losses):
        check_order(loss, [names[task] for task in tasks])
        own, position = labels, index
        if len(tasks) < len(losses):
            members = constant(tuple(tasks), index)
            position = torch.searchsorted(members, index.contiguous()).clamp(max=len(tasks) - 1)
            own = weigh_labels(labels.y, labels.weights.masked_fill(members[position] != index, 0))
        block = _row_block(loss, tasks, z, own, position)
        blocks.append(block._replace(valid=block.valid & known.all()))
    return blocks


def any_task_block(loss: Loss, z: Tensor, labels: Labelled, task: Any) -> tuple[TaskSums, Tensor]:
    """The block of rows with whatever tasks they have, and an id for each of its sums."""
    if not isinstance(task, Tensor):
        names, index = distinct_tasks(task, labels.y, "y")
        ids = index.new_tensor([_as_id(name) for name in names])
    else:
        # A task's first place in the sorted ids numbers it, with no count of the tasks read back.
        own = check_ids(task, labels.y, "y")
        ids = own.flatten().sort().values
        index = torch.searchsorted(ids, own)
    return _row_block(loss, range(len(ids)), z, labels, index), ids


def _as_id(name: Hashable) -> int:
    """A number for a task's name that is the same in every process."""
    if isinstance(name, int | float) and name % 1 == 0 and abs(name) < 2**63:
        return int(name)
    digest = hashlib.blake2b(repr(name).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _take(values: Tensor, columns: list[int]) -> Tensor:
    return values.index_select(-1, constant(tuple(columns), values, torch.long))


def _terms(loss: Loss, z: Tensor, labels: Labelled, task: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each label's weighted loss, and whether all labels fit the loss."""
    y, weights = labels
    missing, fits = y.isnan(), loss.fits(y)
    valid = (fits | missing).all()
    if isinstance(loss, BinaryLoss):
        valid = valid & ~mixes_codings(y.reshape(-1, y.shape[-1])).any()
    # A score without a label may be anything: it must reach neither the value nor the gradient.
    z = z.masked_fill(missing[..., None] if loss.multiclass else missing, 0)
    unused = missing | ~fits
    if is_builtin(type(loss)) or not y.numel():
        y = loss.encode(y.masked_fill(unused, 0))
    else:  # A user's loss need not be finite at the label 0, so another label stands in.
        some = y.detach().masked_fill(unused, -torch.inf).amax().nan_to_num(neginf=1)
        y = loss.encode(y.where(~unused, some))
    if task is not None and (weighted := able(loss, FoldsWeights)) and weighted.n_task_weights:
        loss, y, factor = weighted.fold(y, task, weights)
        weights = weights if factor is None else weights * factor
    return loss.value(z, y) * weights, valid


def _row_block(
    loss: Loss, tasks: Sequence[int], z: Tensor, labels: Labelled, position: Tensor
) -> TaskSums:
    """Rows of scores are padded with −inf to the width of the widest task."""
    y, n_outputs = labels.y, (z != -torch.inf).sum(-1)
    if loss.multiclass:
        as_declared = n_outputs > 1 if width(loss) == 1 else n_outputs == width(loss)
        right_width = as_declared & (y < n_outputs)
        z = z if width(loss) == 1 else z[..., : width(loss)]
        own_z = z.reshape(-1, 1, z.shape[-1])
        sized = with_classes(loss, z.shape[-1], "each row of scores")
    else:
        right_width, own_z, sized = n_outputs <= 1, z[..., 0].reshape(-1, 1), loss
    column = Labelled(y.reshape(-1, 1), labels.weights.reshape(-1, 1))
    values, valid = _terms(sized, own_z, column, position.reshape(-1, 1))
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
    terms = torch.stack([values.flatten(), column.weights.flatten()])
    sums, counts = terms.new_zeros(2, len(tasks)).index_add(1, position.flatten(), terms)
    return TaskSums(loss, tasks, sums, counts.detach(), valid & right_width.all())
