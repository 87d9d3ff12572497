"""From targets, their weights and a reduction to the weighted loss of a layout."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl._opting import able
from torchmtl.data import Dataset, Layout
from torchmtl.losses import FoldsWeights, Labels, Loss, PoolsLabels, group_tasks, task_factors
from torchmtl.solvers._objective._block import Block
from torchmtl.solvers._objective._strip_loss import StripLoss


class Weighed(NamedTuple):
    """The loss of the score strips, and two sums over each task's labels.

    Attributes:
        loss: With every kind of weight in its labels' weights.
        counts: The sums of the sample weights, which a reduction divides by.
        totals: The sums of the weights in `loss`.
    """

    loss: StripLoss
    counts: Tensor
    totals: Tensor


def weigh(dataset: Dataset, layout: Layout, losses: tuple[Loss, ...], reduction: str) -> Weighed:
    """The weights keep their smallest shape. With one row, all tasks share one Gram matrix."""
    ranks, n_tasks = layout.design.ranks, dataset.n_tasks
    targets = layout.strips(dataset.targets, torch.nan)
    y = targets.to(precise_dtype(targets.device), copy=True, memory_format=torch.contiguous_format)

    def sums(weights: Tensor) -> Tensor:
        labels = Labels(y, weights, layout.task, n_tasks, ranks.sum)
        return labels.task_sums(y.new_ones(()).expand_as(y))

    weights = y.new_ones(1, 1)
    if dataset.sample_weight is not None:
        weights = layout.strips(dataset.sample_weight, 0).to(y.dtype)
    uneven = y.sum().isnan() | (len(weights) > 1 or layout.tiling is not None)
    if ranks.max(uneven.to(y.dtype)):
        weights = (weights * ~y.isnan()).contiguous()
        y.nan_to_num_(0)

    counts = sums(weights)
    factors, alike = task_factors(counts, reduction), len(weights) != len(y)
    if dataset.task_weight is not None:
        inner = list(map(_inside_pool, dataset.task_weight, losses))
        factors, alike = factors * y.new_tensor(inner), alike and len(set(inner)) == 1
    weights = weights * (factors[:1, None] if alike else factors[layout.task, None])

    plain, dtypes, weights = _fold(losses, y, weights, layout, dataset.sample_weight is not None)
    totals = sums(weights)
    blocks = []
    for loss, members in group_tasks(plain):
        tasks, own = _strips_of(members, layout, n_tasks)
        own_weights = weights[own] if len(weights) == len(y) else weights
        own_y = y[own].to(dtypes[members[0]])
        labels = Labels(own_y, own_weights, layout.task[own], n_tasks, ranks.sum)
        if (folded := able(loss, FoldsWeights)) is not None:
            loss = folded.fastest_for(labels)
        strips = own[layout.source].nonzero()[:, 0] if isinstance(own, Tensor) else None
        blocks.append(Block(loss, labels, tasks, strips))
    if len(layout.source) > len(y) and (len(weights) > 1 or layout.tiling is not None):
        weights = weights[layout.source]
    return Weighed(StripLoss(blocks, weights), counts, totals)


def _fold(
    losses: Sequence[Loss], y: Tensor, weights: Tensor, layout: Layout, unchecked: bool
) -> tuple[list[Loss], list[torch.dtype], Tensor]:
    """Encode `y` in place, and move the losses' own weights into the labels'.

    Returns each task's plain loss, the dtype that it wants its labels in, and the new weights.
    """
    plain, dtypes = list(losses), [y.dtype] * len(losses)
    for loss, members in group_tasks(losses):
        tasks, own = _strips_of(members, layout, len(losses))
        labels, factor = y[own], None
        if unchecked:  # A label of weight 0 may be anything.
            labels = labels.masked_fill(~loss.fits(labels), 0)
        labels = loss.encode(labels)
        if (weighted := able(loss, FoldsWeights)) is not None:
            position = torch.searchsorted(tasks, layout.task[own])[:, None]
            loss, labels, factor = weighted.fold(labels, position, y)
        if factor is not None:
            weights = weights.expand_as(y).contiguous()
            weights[own] *= factor
        y[own] = labels.to(y.dtype)
        for task in members:
            plain[task], dtypes[task] = loss, labels.dtype
    return plain, dtypes, weights


def _strips_of(members: list[int], layout: Layout, n_tasks: int) -> tuple[Tensor, Tensor | slice]:
    """Some tasks as a tensor, and an index of their label strips."""
    tasks = layout.task.new_tensor(members)
    return tasks, torch.isin(layout.task, tasks) if len(members) < n_tasks else slice(None)


def _inside_pool(weight: float, loss: Loss) -> float:
    """The factor on a task's labels that multiplies its term by `weight`."""
    pooled = able(loss, PoolsLabels)
    return weight if pooled is None else weight ** (1 / pooled.degree)
