"""The gradient of a loss on the batch that the ranks of a data-parallel run hold together."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

from torchmtl.data import Ranks


class JoinedGradient(torch.autograd.Function):
    """This rank's `terms(sums, counts, *weights)`, whose gradients average to those of all rows.

    The ranks talk in the backward pass only, which they must all take anyway. So one rank can
    evaluate the loss alone. The sums are those of the same tasks on every rank, or else `ids` names
    each by a number that the other ranks may or may not have.
    """

    @staticmethod
    def forward(
        ctx: Any, terms: Callable[..., Tensor], ranks: Ranks, ids: Tensor | None, *given: Tensor
    ) -> Tensor:
        ctx.save_for_backward(*given)
        ctx.terms, ctx.ranks, ctx.ids = terms, ranks, ids
        return terms(*given)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        local, weights = torch.stack(ctx.saved_tensors[:2]), ctx.saved_tensors[2:]
        own: Tensor | slice = slice(None)
        if ctx.ids is None:
            joined = ctx.ranks.sum(local)
        else:
            joined, own = _join_by_id(local, ctx.ids, ctx.ranks)
        sums, *weights = (each.detach().clone().requires_grad_() for each in (joined[0], *weights))
        with torch.enable_grad():
            # A term depends on its own task's sum and weights alone.
            total = ctx.terms(sums, joined[1].clone(), *weights).sum()
            of_sums, *of_weights = torch.autograd.grad(total, [sums, *weights])
        # The data-parallel wrapper divides by the number of ranks. A weight's gradient is whole.
        of_sums = upstream * ctx.ranks.size * of_sums[own]
        return None, None, None, of_sums, None, *(upstream * each for each in of_weights)


def _join_by_id(local: Tensor, ids: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The ranks' columns added up by id, and the place of each of this rank's among them."""
    # The one number that is read back: batches may differ in size, and a collective's may not.
    padding = (0, int(ranks.max(ids.new_full((), len(ids)))) - len(ids))
    every_id = ranks.stack(functional.pad(ids, padding)).flatten()
    columns = ranks.stack(functional.pad(local, padding)).transpose(0, 1).flatten(1)
    ordered = every_id.sort().values
    joined = torch.zeros_like(columns).index_add_(1, torch.searchsorted(ordered, every_id), columns)
    return joined, torch.searchsorted(ordered, ids)
