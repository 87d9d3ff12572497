"""The gradient of a loss on the batch that the ranks of a data-parallel run hold together."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmtl.data import Ranks, sort_labels

Total = Callable[[Tensor, Tensor], Tensor]


class JoinedGradient(torch.autograd.Function):
    """`total(sums, counts)` of this rank, with a gradient that averages to the joined batch's.

    The ranks talk in the backward pass only, which they must all take anyway. So one rank can
    evaluate the loss alone.
    """

    @staticmethod
    def forward(
        ctx: Any,
        sums: Tensor,
        counts: Tensor,
        total: Total,
        ranks: Ranks,
        labels: Sequence[Hashable] | None,
    ) -> Tensor:
        ctx.save_for_backward(sums, counts)
        ctx.total, ctx.ranks, ctx.labels = total, ranks, labels
        return total(sums, counts)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        local = torch.stack(ctx.saved_tensors)
        own: list[int] | slice = slice(None)
        if ctx.labels is not None:  # Each rank knows only the tasks in its own batch.
            everyone = sort_labels(set().union(*ctx.ranks.gather(ctx.labels)))
            position = {label: i for i, label in enumerate(everyone)}
            own = [position[label] for label in ctx.labels]
            spread = local.new_zeros(2, len(everyone))
            spread[:, own] = local
            local = spread
        sums, counts = (row.clone() for row in ctx.ranks.sum(local))
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(ctx.total(sums.requires_grad_(), counts), sums)
        # The data-parallel wrapper divides by the number of ranks.
        return upstream * ctx.ranks.size * slopes[own], None, None, None, None
