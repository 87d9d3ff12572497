"""A dual point that is made one block of rows at a time.

Any dual variables in the conjugate's domain give a bound, so their scores may be in the method's
precision. All that the bound rests on is in the wide dtype: their sums, products and conjugates.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.losses import weighted_sums
from torchmtl.solvers._objective import Iterate, LossBlock, RowBlocks, WeightedLoss

# What rounding may leave of a bias's gradient, in rounding errors of the dual variables' total.
IMBALANCE = 1e4


class BlockDuals:
    """The loss's derivatives at a point, changed so that each output's weighted sum is 0.

    Attributes:
        rounding: The gradient in a bias that rounding can explain.
    """

    def __init__(self, point: Iterate, blocks: RowBlocks, wide: RowBlocks, balance: bool) -> None:
        """The scores come from `blocks`. Without `balance` the derivatives stay as they are."""
        self._blocks, self._wide, design = blocks, wide, wide.design
        self._affine = blocks.affine(point.weight, point.bias)
        self.rounding: Tensor | float = 0.0
        self._sums: Tensor | None = None
        if not balance:
            return
        sums = point.bias.new_zeros(2, design.n_outputs)
        for loss, duals in self:
            sums[0] += weighted_sums(duals, loss.weights)
            sums[1] += weighted_sums(loss.map(_movable, duals), loss.weights)
        self._sums = design.ranks.sum(sums)[:, :, None].to(wide.dtype)
        self.rounding = IMBALANCE * torch.finfo(wide.dtype).eps * self._sums.abs().sum()

    def __iter__(self) -> Iterator[tuple[WeightedLoss, Tensor]]:
        for block, loss in zip(self._blocks, self._wide.losses(), strict=True):
            scores = block.scores(*self._affine).to(self._wide.dtype)
            duals, sums = loss.derivatives(scores), self._sums
            yield loss, duals if sums is None else loss.map(partial(_balance, sums), duals)

    def gradient(self, primal: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients in the weight and the bias, and from the same pass the loss at `primal`."""
        wide, loss = self._wide, primal.bias.new_zeros(())
        affine, sums = wide.affine(primal.weight, primal.bias), wide.new_sums(loss.dtype)
        for block, (_, duals) in zip(wide, self, strict=True):
            loss += block.loss.value(block.scores(*affine))
            sums.add(duals * block.loss.weights, block.x)
        return *sums.adjoint(), wide.design.ranks.sum(loss)

    def conjugates(self, scales: Sequence[Tensor | None]) -> Tensor:
        """The loss's conjugate at each multiple of the dual variables."""
        dtype = self._wide.summary.weights.dtype
        each = (conjugates_at(loss, duals, scales).to(dtype) for loss, duals in self)
        return self._wide.design.ranks.sum(reduce(Tensor.add_, each))


def conjugates_at(loss: WeightedLoss, duals: Tensor, scales: Sequence[Tensor | None]) -> Tensor:
    """The conjugate of a loss that has one, at each multiple of some duals. None stands for 1."""
    values = (loss.conjugate(duals if s is None else s.to(duals) * duals) for s in scales)
    return torch.stack([value for value in values if value is not None])


def shrink_heavier_sign(duals: Tensor, positive: Tensor, negative: Tensor) -> Tensor:
    """Make the positive and the negative duals cancel, given the size of the sum of each."""
    lighter = positive.minimum(negative)
    shrunk = duals.clamp_min(0).mul_(divide_or_zero(lighter, positive))
    return shrunk.addcmul_(duals.clamp_max(0), divide_or_zero(lighter, negative))


def _movable(block: LossBlock, duals: Tensor) -> Tensor:
    """A softmax's probabilities, or else the positive dual variables."""
    probabilities = block.coupling(duals)
    return duals.clamp_min(0) if probabilities is None else probabilities


def _balance(sums: Tensor, block: LossBlock, duals: Tensor) -> Tensor:
    """Remove each output's weighted sum, `excess`, without leaving the conjugate's domain."""
    excess, movable = map(block.take, sums)
    if (probabilities := block.coupling(duals)) is None:
        return shrink_heavier_sign(duals, movable, (movable - excess).clamp_min_(0))
    # Each row hands a share of the classes that are predicted too often to those that fall short
    # (Altschuler, Weed and Rigollet, "Near-linear time approximation algorithms for optimal
    # transport via Sinkhorn iteration").
    taken = probabilities.mul_(divide_or_zero(excess.clamp_min(0), movable).clamp_max_(1))
    short = excess.clamp_max(0)
    wanted = divide_or_zero(short, short.sum(-1, keepdim=True))
    return (duals - taken).addcmul_(taken.sum(-1, keepdim=True), wanted)
