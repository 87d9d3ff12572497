"""The gradient of a loss on the batch that the ranks of a data-parallel run hold together."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

from torchmtl.data import Ranks

Total = Callable[[Tensor, Tensor], Tensor]


class JoinedGradient(torch.autograd.Function):
    """`total(sums, counts)` of this rank, with a gradient that averages to the joined batch's.

    The ranks talk in the backward pass only, which they must all take anyway. So one rank can
    evaluate the loss alone. With `ids`, each rank knows only the tasks in its own batch.
    """

    @staticmethod
    def forward(
        ctx: Any,
        sums: Tensor,
        counts: Tensor,
        total: Total,
        ranks: Ranks,
        ids: Tensor | None,
    ) -> Tensor:
        ctx.save_for_backward(sums, counts)
        ctx.total, ctx.ranks, ctx.ids = total, ranks, ids
        return total(sums, counts)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        local = torch.stack(ctx.saved_tensors)
        own: Tensor | slice = slice(None)
        if ctx.ids is None:
            joined = ctx.ranks.sum(local)
        else:
            joined, own = _join_by_id(local, ctx.ids, ctx.ranks)
        sums, counts = (row.clone() for row in joined)
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(ctx.total(sums.requires_grad_(), counts), sums)
        # The data-parallel wrapper divides by the number of ranks.
        return upstream * ctx.ranks.size * slopes[own], None, None, None, None


def _join_by_id(local: Tensor, ids: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The ranks' columns added up by id, and the place of each of this rank's among them."""
    # The one number that is read back: batches may differ in size, and a collective's may not.
    padding = (0, int(ranks.max(ids.new_full((), len(ids)))) - len(ids))
    every_id = ranks.stack(functional.pad(ids, padding)).flatten()
    columns = ranks.stack(functional.pad(local, padding)).transpose(0, 1).flatten(1)
    ordered = every_id.sort().values
    joined = torch.zeros_like(columns).index_add_(1, torch.searchsorted(ordered, every_id), columns)
    return joined, torch.searchsorted(ordered, ids)
