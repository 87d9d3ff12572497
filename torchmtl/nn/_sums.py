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
from torchmtl.nn._tasks import Columns, with_classes


class Sums(NamedTuple):
    """Each column's weighted sum of its loss and count of its labels, and whether all are valid."""

    losses: Tensor
    counts: Tensor
    valid: Tensor


def sum_shared_rows(columns: Columns, groups: Sequence[SharedRows]) -> Sums:
    """For tasks that have a score in every row of their group."""
    blocks: list[tuple[Sequence[int], Sums]] = []
    for group in groups:
        if group.probabilities is not None:
            blocks.append((group.positions, _sum_probabilities(group, group.probabilities)))
            continue
        for loss, members in group_tasks(group.losses):
            positions = [group.positions[member] for member in members]
            blocks.append((positions, _sum_columns(group, loss, members)))
    return _in_order(blocks, len(columns.keys))


def sum_known_tasks(columns: Columns, z: Tensor, labels: Labelled, position: Tensor) -> Sums:
    """For rows that each have one task, at this position among the columns."""
    blocks: list[tuple[Sequence[int], Sums]] = []
    for loss, tasks in group_tasks(columns.losses):
        check_order(loss, [columns.names[task] for task in tasks])
        own, member = labels, position
        if len(tasks) < len(columns.losses):  # The rows of the other losses get the weight 0.
            members = constant(tuple(tasks), position)
            member = torch.searchsorted(members, position.contiguous()).clamp(max=len(tasks) - 1)
            own = weigh_labels(labels.y, labels.weights.masked_fill(members[member] != position, 0))
        blocks.append((tasks, _sum_rows(loss, z, own, member, len(tasks))))
    return _in_order(blocks, len(columns.keys))


def sum_any_tasks(
    loss: Loss, z: Tensor, labels: Labelled, task: Any
) -> tuple[Sums, Tensor, Sequence[Hashable]]:
    """For rows with whatever tasks they have: the sums, an id for each, and any names."""
    names: Sequence[Hashable] = ()
    if isinstance(task, Tensor):
        # A task's first place in the sorted ids numbers it, with no count of the tasks read back.
        own = check_ids(task, labels.y, "y")
        ids = own.flatten().sort().values
        position = torch.searchsorted(ids, own)
    else:
        names, position = distinct_tasks(task, labels.y, "y")
        ids = position.new_tensor([_as_id(name) for name in names])
    return _sum_rows(loss, z, labels, position, len(ids)), ids, names


def _in_order(blocks: list[tuple[Sequence[int], Sums]], n_columns: int) -> Sums:
    """The blocks' sums, each at its positions. A task that is not scored has 0."""
    if len(blocks) == 1 and len(blocks[0][0]) == n_columns:
        return blocks[0][1]
    losses = torch.cat([sums.losses for _, sums in blocks])
    counts = torch.cat([sums.counts for _, sums in blocks])
    index = constant(tuple(at for positions, _ in blocks for at in positions), losses, torch.long)
    return Sums(
        losses.new_zeros(n_columns).index_copy(0, index, losses),
        counts.new_zeros(n_columns).index_copy(0, index, counts),
        torch.stack([sums.valid for _, sums in blocks]).all(),
    )


def _sum_columns(group: SharedRows, loss: Loss, members: list[int]) -> Sums:
    check_order(loss, [group.names[member] for member in members])
    z, y, weights = group.z, group.y, group.weights
    if len(members) < len(group.losses):
        outputs = group.outputs
        z = _take(z, [output for member in members for output in outputs[member]])
        y, weights = _take(y, members), _take(weights, members)
    if loss.multiclass:
        z = z.unflatten(-1, (len(members), -1))
    values, valid = _weighted_losses(loss, z, y, weights, None)
    if should_raise(valid):
        for member in members:
            loss.check(group.y[..., member].flatten(), f"y for task {group.names[member]!r}")
    losses, counts = (each.reshape(-1, len(members)).sum(0) for each in (values, weights))
    return Sums(losses, counts, valid)


def _sum_probabilities(group: SharedRows, probabilities: Tensor) -> Sums:
    """The expected cross-entropy under each row's class probabilities."""
    loss, missing = group.losses[0], group.y.isnan()
    z, p = group.z.masked_fill(missing, 0), probabilities.masked_fill(missing, 0)
    valid = are_probabilities(p) | missing[..., 0]
    if should_raise(valid):
        rows = p.detach().masked_fill(missing, torch.nan)
        check_probabilities(rows, f"y for task {group.names[0]!r}")
    if type(loss).value is CrossEntropy.value:
        values = loss.value(z, p)
    else:  # A subclass's own formula knows class ids only.
        ids = torch.arange(p.shape[-1], device=p.device).expand(p.shape)
        values = (p * loss.value(z[..., None, :].expand(*p.shape, -1), ids)).sum(-1)
    weights = group.weights[..., 0]
    return Sums((values * weights).sum()[None], weights.sum()[None], valid.all())


def _sum_rows(loss: Loss, z: Tensor, labels: Labelled, position: Tensor, n_tasks: int) -> Sums:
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
    own_y, weights, position = (each.reshape(-1, 1) for each in (y, labels.weights, position))
    values, valid = _weighted_losses(sized, own_z, own_y, weights, position)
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
    losses, counts = (
        each.new_zeros(n_tasks).index_add(0, position.flatten(), each.flatten())
        for each in (values, weights)
    )
    return Sums(losses, counts, valid & right_width.all())


def _as_id(name: Hashable) -> int:
    """A number for a task's name that is the same in every process."""
    if isinstance(name, int | float) and name % 1 == 0 and abs(name) < 2**63:
        return int(name)
    digest = hashlib.blake2b(repr(name).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _take(values: Tensor, columns: list[int]) -> Tensor:
    return values.index_select(-1, constant(tuple(columns), values, torch.long))


def _weighted_losses(
    loss: Loss, z: Tensor, y: Tensor, weights: Tensor, task: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each label's weighted loss, and whether all labels fit the loss."""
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
