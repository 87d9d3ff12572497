"""The labels that one loss is responsible for in a solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero


@dataclass(frozen=True)
class Labels:
    """Encoded labels in tiles: each row of `y` holds labels of one task.

    Attributes:
        y: `(tiles, length)`, and a last axis for class probabilities. A missing label is stored as
            some valid one, with weight 0.
        weights: Each label's weight in the objective; it broadcasts to `(tiles, length)`.
        task: Each tile's task, `(tiles,)`.
        n_tasks: The number of tasks in the whole problem.
        over_ranks: Adds up a tensor over the processes that share the rows.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> y, weights = torch.tensor([[1.0, 5.0]]), torch.tensor([[3.0, 1.0]])
        >>> mtl.losses.Labels(y, weights, torch.tensor([0]), 1, lambda sums: sums).task_means(y)
        tensor([2.])
    """

    y: Tensor
    weights: Tensor
    task: Tensor
    n_tasks: int
    over_ranks: Callable[[Tensor], Tensor]

    def task_sums(self, values: Tensor) -> Tensor:
        """Each task's weighted sum of `values`, which may have a trailing class axis."""
        weights = self.weights if values.ndim == 2 else self.weights[..., None]
        tiles = weighted_sums(values, weights)
        sums = tiles.new_zeros(self.n_tasks, *tiles.shape[1:])
        return self.over_ranks(sums.index_add_(0, self.task, tiles))

    def task_means(self, values: Tensor) -> Tensor:
        """Each task's weighted mean of `values`; 0 for a task without labels."""
        sums = self.task_sums(values)
        totals = task_totals(replace(self, y=values)).view(-1, *[1] * (sums.ndim - 1))
        return torch.where(totals > 0, sums / totals, 0)

    def class_shares(self, n_classes: int) -> Tensor:
        """`(n_tasks, n_classes)`: the share of each class id in a task's weight."""
        if self.y.ndim == 3:
            return self.task_means(self.y)
        tiles = self.weights.new_zeros(len(self.y), n_classes)
        tiles.scatter_add_(1, self.y, self.weights.expand(self.y.shape))
        sums = tiles.new_zeros(self.n_tasks, n_classes).index_add_(0, self.task, tiles)
        sums = self.over_ranks(sums)
        return divide_or_zero(sums, sums.sum(1, keepdim=True))

    def per_tile(self, per_task: Tensor) -> Tensor:
        """One value for each task, shaped to broadcast to `y`."""
        return per_task[self.task, None]

    per_strip = per_tile  # The released name.


def task_totals(labels: Labels) -> Tensor:
    """Each task's sum of the weights."""
    weights, (n_tiles, length) = labels.weights, labels.y.shape[:2]
    tiles = (weights[:, 0] * length if weights.shape[1] == 1 else weights.sum(1)).expand(n_tiles)
    return labels.over_ranks(tiles.new_zeros(labels.n_tasks).index_add_(0, labels.task, tiles))


def weighted_sums(tiles: Tensor, weights: Tensor) -> Tensor:
    """Each tile's sum. One column of weights may stand for all."""
    return tiles.sum(1) * weights[:, 0] if weights.shape[1] == 1 else (tiles * weights).sum(1)


def softness(y: Tensor) -> Tensor:
    """How far encoded binary labels lie from ±1, in all. It is 0 where none is soft."""
    return y.abs().sub_(1).abs_().sum()
