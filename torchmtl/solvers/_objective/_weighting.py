"""From targets, sample weights and a reduction to the weighted loss of a layout."""

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl.data import Dataset, Layout
from torchmtl.losses import Labels, Loss, task_factors
from torchmtl.solvers._objective._strip_loss import Block, StripLoss
from torchmtl.solvers._objective._task_losses import group_tasks


def weigh(
    dataset: Dataset, layout: Layout, losses: tuple[Loss, ...], reduction: str
) -> tuple[StripLoss, Tensor]:
    """The loss of the score strips, and each task's sum of sample weights over its labels.

    The weights keep the smallest shape that holds them. With one row, all tasks share one Gram
    matrix.
    """
    ranks, n_tasks = layout.design.ranks, dataset.n_tasks
    targets = layout.strips(dataset.targets, torch.nan)
    y = targets.to(precise_dtype(targets.device), copy=True, memory_format=torch.contiguous_format)

    weights = y.new_ones(1, 1)
    if dataset.sample_weight is not None:
        weights = layout.strips(dataset.sample_weight, 0).to(y.dtype)
    uneven = y.sum().isnan() | (len(weights) > 1 or layout.tiling is not None)
    if ranks.max(uneven.to(y.dtype)):
        weights = (weights * ~y.isnan()).contiguous()
        y.nan_to_num_(0)

    counts = Labels(y, weights, layout.task, n_tasks, ranks.sum).task_sums(
        y.new_ones(()).expand_as(y)
    )
    factors = task_factors(counts, reduction)
    weights = weights * (
        factors[:1, None] if weights.shape[0] != len(y) else factors[layout.task, None]
    )

    blocks = []
    groups = group_tasks(losses)
    for loss, members in groups:
        tasks = layout.task.new_tensor(members)
        own: Tensor | slice = slice(None)
        strips = None
        if len(groups) > 1:
            own = torch.isin(layout.task, tasks)
            strips = own[layout.source].nonzero()[:, 0]
        labels = Labels(
            loss.encode(y[own]), _of_strips(weights, own, y), layout.task[own], n_tasks, ranks.sum
        )
        blocks.append(Block(loss, labels, tasks, strips))
    if len(layout.source) > len(y) and (len(weights) > 1 or layout.tiling is not None):
        weights = weights[layout.source]
    return StripLoss(blocks, weights), counts


def _of_strips(weights: Tensor, strips: Tensor | slice, y: Tensor) -> Tensor:
    return weights[strips] if len(weights) == len(y) else weights
