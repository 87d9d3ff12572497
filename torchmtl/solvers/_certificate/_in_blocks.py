"""The certificate of a large problem, one block of rows at a time.

Any slopes in the conjugate's domain give a bound, so their scores may be as rough as the method's.
All that the bound rests on is in the widest dtype: the objective, the balance, the pull and the
conjugates.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._certificate._certifier import Certificate, Certifier
from torchmtl.solvers._certificate._penalty_dual import scaled_conjugates, split_pull
from torchmtl.solvers._objective import (
    Block,
    DataTerm,
    Evaluation,
    Iterate,
    Penalty,
    RowBlocks,
    StripLoss,
)

# Up to this many slopes are kept between the passes. More are computed again.
KEPT_SLOPES = 2**22
# What rounding may leave of the pull on a bias, in rounding errors of the slopes' total size.
IMBALANCE = 1e4


class BlockCertifier(Certifier):
    """It pays for a bound only where one may end the solve, or is asked for.

    At other points the objective comes from the method's precision, beside the best bound so far.

    Attributes:
        dtype: The precision that the method works in.
    """

    def __init__(self, term: DataTerm, penalty: Penalty, threshold: float) -> None:
        super().__init__(term, penalty)
        self.dtype, self._threshold = term.dataset.dtype, threshold
        self._seen: tuple[Iterate, Evaluation] | None = None

    def evaluate(self, iterate: Iterate) -> Evaluation:
        """The loss and its gradient in the method's precision. Asking again costs nothing."""
        if self._seen is None or self._seen[0] is not iterate:
            self._seen = iterate, self._blocks(self.dtype).evaluate(iterate.weight, iterate.bias)
        return self._seen[1]

    def _exact(self, iterate: Iterate) -> Certificate:
        certificate = self.certify(iterate)
        return self._in_full(iterate) if certificate.rough else certificate

    def _loss_at(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._term.task_values(weight, bias).sum(), None

    def _certify(self, iterate: Iterate) -> Certificate:
        if iterate.slopes is not None:  # A Newton step's, which has the whole arrays anyway.
            return super()._certify(iterate)
        if iterate.witness is not None:
            return self._in_full(iterate)
        value = self._penalty.value(iterate.parts)
        if iterate.loss is not None:
            pull = torch.zeros_like(iterate.weight)
            numbers = [value + iterate.loss, torch.full_like(value, math.inf)]
        else:
            loss, gradient, _ = self.evaluate(iterate)
            pull = -gradient
            numbers = [value + loss, self.estimate(iterate, pull)]
        objective, estimate = self._term.ranks.first(torch.stack(numbers)).tolist()
        assert self.bound is not None
        if math.isfinite(objective) and (
            objective - self.bound <= 2 * self._threshold
            or (estimate <= self._threshold and (iterate.parts.any() or not self.has_free_moves))
        ):
            return self._in_full(iterate)
        return Certificate(objective, self.bound, math.nan, None, pull, rough=True)

    def _in_full(self, iterate: Iterate) -> Certificate:
        term, witness = self._term, iterate.witness or iterate
        if self.has_free_moves:
            # Their correction is an iteration of its own, on slopes that it keeps.
            slopes = term.loss.slopes(term.scores(witness.weight, witness.bias))
            return super()._certify(replace(iterate, slopes=slopes))

        wide = self._blocks(iterate.bias.dtype)
        dual = _BalancedSlopes(self._blocks(self.dtype), wide, witness)
        affine, sums = wide.affine(iterate.weight, iterate.bias), wide.new_sums()
        loss = iterate.bias.new_zeros(())
        for block, slopes in zip(wide, dual, strict=True):
            loss += block.loss.value(block.scores(*affine))
            sums.add(slopes * block.loss.weights, block.x)
        gradient, leftover = sums.adjoint()
        pull = -gradient

        charge = (leftover * iterate.bias).abs().sum()
        charge = torch.where((leftover.abs() <= dual.rounding).all(), charge, math.inf)
        shares = split_pull(self._penalty, pull, iterate, lambda: self._steps)
        choices = scaled_conjugates(self._penalty, shares)
        conjugates = term.ranks.sum(dual.conjugates([scale for scale, _ in choices]))
        bounds = -(conjugates + torch.stack([value for _, value in choices]) + charge)
        objective = term.ranks.sum(loss) + self._penalty.value(iterate.parts)
        return self._verdict([objective, *bounds], None, pull)

    def _blocks(self, dtype: torch.dtype) -> RowBlocks:
        blocks = self._term.row_blocks(dtype)
        assert blocks is not None
        return blocks


class _BalancedSlopes:
    """The slopes at a point, block by block, changed so that they pull on no bias.

    Attributes:
        rounding: The pull on a bias that rounding can explain.
    """

    def __init__(self, narrow: RowBlocks, wide: RowBlocks, point: Iterate) -> None:
        self._narrow, self._wide = narrow, wide
        self._affine = narrow.affine(point.weight, point.bias)
        self._totals: Tensor | None = None
        self._kept: list[Tensor] | None = None
        design = wide.design
        keep = design.n_outputs * design.length <= KEPT_SLOPES
        self.rounding = point.bias.new_zeros(())
        if design.center is None:
            self._kept = list(self) if keep else None
            return

        totals, found = point.bias.new_zeros(2, design.n_outputs), []
        for loss, slopes in zip(wide.losses(), self, strict=True):
            totals[0] += _weighted_sums(slopes, loss.weights)
            totals[1] += _weighted_sums(loss.map(_mass, slopes), loss.weights)
            found += [slopes] * keep
        self._totals = totals = design.ranks.sum(totals)
        self.rounding = IMBALANCE * torch.finfo(totals.dtype).eps * totals.abs().sum()
        if keep:
            for index, loss in enumerate(wide.losses()):
                found[index] = self._balanced(loss, found[index])
            self._kept = found

    def __iter__(self) -> Iterator[Tensor]:
        if self._kept is not None:
            yield from self._kept
            return
        for block, loss in zip(self._narrow, self._wide.losses(), strict=True):
            yield self._balanced(
                loss, loss.slopes(block.scores(*self._affine).to(self._wide.dtype))
            )

    def conjugates(self, scales: list[Tensor | None]) -> Tensor:
        """This rank's share of the loss's conjugate at each multiple of the slopes."""
        totals = self.rounding.new_zeros(len(scales))
        for loss, slopes in zip(self._wide.losses(), self, strict=True):
            for total, scale in zip(totals, scales, strict=True):
                value = loss.conjugate(slopes if scale is None else scale * slopes)
                assert value is not None
                total += value
        return totals

    def _balanced(self, loss: StripLoss, slopes: Tensor) -> Tensor:
        if self._totals is None:
            return slopes
        excess, mass = self._totals[:, :, None]
        return loss.map(lambda b, u: _balance(b, u, b.take(excess), b.take(mass)), slopes)


def _weighted_sums(strips: Tensor, weights: Tensor) -> Tensor:
    return strips.sum(1) * weights[:, 0] if weights.shape[1] == 1 else (strips * weights).sum(1)


def _mass(block: Block, slopes: Tensor) -> Tensor:
    """The part of the slopes that may shrink: the probabilities, or else the positive slopes."""
    probabilities = block.coupling(slopes)
    return slopes.clamp_min(0) if probabilities is None else probabilities


def _balance(block: Block, slopes: Tensor, excess: Tensor, mass: Tensor) -> Tensor:
    """Remove each output's weighted sum of slopes, `excess`, without leaving the domain."""
    over, under = excess.clamp_min(0), -excess.clamp_max(0)
    share = divide_or_zero(over, mass).clamp_max(1)
    probabilities = block.coupling(slopes)
    if probabilities is None:  # The slopes of the heavier sign shrink.
        lighter = divide_or_zero(mass, mass + under).where(under > 0, 1)
        return slopes * torch.where(slopes > 0, 1 - share, lighter)
    # Each row hands a share of the classes that are predicted too often to those that fall short
    # (Altschuler, Weed and Rigollet, "Near-linear time approximation algorithms for optimal
    # transport via Sinkhorn iteration").
    taken = probabilities.mul_(share)
    wanted = divide_or_zero(under, under.sum(-1, keepdim=True))
    return (slopes - taken).addcmul_(taken.sum(-1, keepdim=True), wanted)
