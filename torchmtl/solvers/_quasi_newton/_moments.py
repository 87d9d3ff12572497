"""The statistics of the rows that the approximate Hessian is made of, from a sample of them."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._objective import Iterate, RowBlock, RowBlocks


class Moments(NamedTuple):
    """Sums under the Hessian's weights h at one point, in the design's units.

    Attributes:
        totals: `(n_outputs,)`, Σ_i h_ik.
        means: `(n_outputs, n_features)`, the mean of the rows under each h_k; 0 without a bias.
        confusion: Σ_i p_i·p_iᵀ for the class probabilities p, if that was asked for.
    """

    totals: Tensor
    means: Tensor
    confusion: Tensor | None


def moments_at(point: Iterate, blocks: RowBlocks, share: float, with_confusion: bool) -> Moments:
    affine, sums = blocks.affine(point.weight, point.bias), blocks.new_sums(blocks.dtype)
    totals, ranks = torch.zeros_like(affine[1]), blocks.design.ranks
    confusion = totals.new_zeros(len(totals), len(totals)) if with_confusion else None
    for block in _sample(blocks, share):
        loss = block.loss
        curvature = loss.curvature(block.scores(*affine), 1.0)
        if confusion is not None:
            confusion.addmm_(curvature * loss.weights, curvature.T, alpha=1 / share)
        # A softmax's curvature is given as p, and the diagonal of its Hessian is p − p².
        weights = loss.map(
            lambda own, p: p.addcmul_(p, p, value=-1) if own.loss.multiclass else p, curvature
        )
        totals += weights.clamp_min_(0).mul_(loss.weights).sum(1)
        sums.add(weights, block.x)
    totals = ranks.sum(totals).add_(torch.finfo(totals.dtype).tiny ** 0.5)
    means = sums.adjoint()[0].div_(totals[:, None])
    if blocks.design.center is None:
        means.zero_()
    # The floor bounds the step of an output that has no curvature in the sample.
    totals = totals.add(totals.median(), alpha=1e-3).add_(totals.mean(), alpha=1e-6).div_(share)
    return Moments(totals, means, None if confusion is None else ranks.sum(confusion))


def covariance(blocks: RowBlocks, share: float) -> Tensor:
    """That of dense rows under the labels' weights, in the design's units."""
    design, size = blocks.design, blocks.design.n_features
    second = blocks.summary.weights.new_zeros(size, size, dtype=blocks.dtype)
    total, center = second.new_zeros(()), blocks.center(blocks.dtype)
    for block in _sample(blocks, share):
        x = block.x.rows(slice(None))
        weights = block.loss.weights.sum(0).expand(len(x))
        x = (x if center is None else x - center) * weights.sqrt()[:, None]
        total += weights.sum()
        second.addmm_(x.T, x)
    total = design.ranks.sum(total).clamp_min(torch.finfo(total.dtype).tiny)
    return design.scaled(design.scaled(design.ranks.sum(second) / total).T)


def _sample(blocks: RowBlocks, share: float) -> Iterable[RowBlock]:
    """The same rows on every device, whatever the state of torch's generator."""
    if share == 1:
        return blocks
    length, generator = blocks.design.length, torch.Generator().manual_seed(0)
    order = torch.randperm(length, generator=generator, device="cpu")[: round(share * length)]
    order = order.to(blocks.design.outputs.device)
    return (blocks.take(order[part].sort().values) for part in blocks.chunks(len(order)))
