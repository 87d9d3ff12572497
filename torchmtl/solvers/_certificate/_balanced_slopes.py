"""A dual point that is made one block of rows at a time, and pulls on no bias."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.losses import weighted_sums, width
from torchmtl.solvers._objective import Block, Iterate, RowBlocks, WeightedLoss

# Up to this many slopes are kept between the passes. More are computed again.
KEPT_SLOPES = 2**22
# What rounding may leave of the pull on a bias, in rounding errors of the slopes' total size.
IMBALANCE = 1e4
# The share of its diagonal that is added to the biases' Hessian.
DAMPING = 1e-5


class BalancedSlopes:
    """The slopes at a point, block by block, changed so that they pull on no bias.

    Attributes:
        rounding: The pull on a bias that rounding can explain.
    """

    def __init__(self, narrow: RowBlocks, wide: RowBlocks, point: Iterate, as_is: bool) -> None:
        """`as_is` leaves the slopes unchanged, for a point at which they are balanced already."""
        self._narrow, self._wide = narrow, wide
        point = point if as_is else _with_better_bias(narrow, point)
        self._affine = narrow.affine(point.weight, point.bias)
        self._totals: Tensor | None = None
        self._kept: list[Tensor] | None = None
        design = wide.design
        keep = design.n_outputs * design.length <= KEPT_SLOPES
        self.rounding = point.bias.new_zeros(())
        if as_is or design.center is None:
            self._kept = list(self) if keep else None
            return

        totals, found = point.bias.new_zeros(2, design.n_outputs), []
        for loss, derivatives in zip(wide.losses(), self, strict=True):
            totals[0] += weighted_sums(derivatives, loss.weights)
            totals[1] += weighted_sums(loss.map(_mass, derivatives), loss.weights)
            found += [derivatives] * keep
        self._totals = totals = design.ranks.sum(totals)
        self.rounding = IMBALANCE * torch.finfo(wide.dtype).eps * totals.abs().sum()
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
                loss, loss.derivatives(block.scores(*self._affine).to(self._wide.dtype))
            )

    def conjugates(self, scales: list[Tensor | None]) -> Tensor:
        """This rank's share of the loss's conjugate at each multiple of the slopes."""
        totals = self.rounding.new_zeros(len(scales))
        for loss, derivatives in zip(self._wide.losses(), self, strict=True):
            for total, scale in zip(totals, scales, strict=True):
                value = loss.conjugate(
                    derivatives if scale is None else scale.to(derivatives.dtype) * derivatives
                )
                assert value is not None
                total += value
        return totals

    def _balanced(self, loss: WeightedLoss, derivatives: Tensor) -> Tensor:
        if self._totals is None:
            return derivatives
        excess, mass = self._totals[:, :, None].to(derivatives.dtype)
        return loss.map(lambda b, u: _balance(b, u, b.take(excess), b.take(mass)), derivatives)


def _with_better_bias(blocks: RowBlocks, point: Iterate) -> Iterate:
    """One Newton step in the classes' biases.

    Balancing moves probability to where there may be none, which costs the bound in proportion.
    After this step little is left to move.
    """
    design, widest = blocks.design, max(width(own.loss) for own in blocks.summary.blocks)
    if design.center is None or not blocks.summary.multiclass or widest > 4 * design.n_features:
        return point
    affine, gradient = blocks.affine(point.weight, point.bias), torch.zeros_like(point.bias)
    found: dict[int, tuple[Tensor, Tensor]] = {}
    for block in blocks:
        derivatives = block.loss.derivatives(block.scores(*affine))
        gradient += weighted_sums(derivatives, block.loss.weights)
        for index, (tiles, weights, p) in enumerate(block.loss.couplings(derivatives)):
            shared = (p * weights[..., None]).mT @ p
            found[index] = tiles, shared + found[index][1] if index in found else shared
    gradient, bias = design.ranks.sum(gradient), point.bias.clone()
    for tiles, shared in found.values():
        shared = design.ranks.sum(shared).to(bias.dtype)
        # The Hessian is the Laplacian of the classes' confusion, and singular.
        totals = shared.sum(-1)
        hessian = torch.diag_embed(totals * (1 + DAMPING) + DAMPING * totals.mean()) - shared
        step = torch.linalg.solve_ex(hessian, gradient[tiles]).result
        bias[tiles] -= step.nan_to_num(0, 0, 0).clamp(-1, 1)
    return replace(point, bias=design.ranks.first(bias))


def _mass(block: Block, derivatives: Tensor) -> Tensor:
    """The part of the slopes that may shrink: the probabilities, or else the positive slopes."""
    probabilities = block.coupling(derivatives)
    return derivatives.clamp_min(0) if probabilities is None else probabilities


def _balance(block: Block, derivatives: Tensor, excess: Tensor, mass: Tensor) -> Tensor:
    """Remove each output's weighted sum of slopes, `excess`, without leaving the domain."""
    over, under = excess.clamp_min(0), -excess.clamp_max(0)
    share = divide_or_zero(over, mass).clamp_max(1)
    probabilities = block.coupling(derivatives)
    if probabilities is None:  # The slopes of the heavier sign shrink.
        lighter = divide_or_zero(mass, mass + under).where(under > 0, 1)
        return derivatives.clamp_min(0).mul_(1 - share).addcmul_(derivatives.clamp_max(0), lighter)
    # Each row hands a share of the classes that are predicted too often to those that fall short
    # (Altschuler, Weed and Rigollet, "Near-linear time approximation algorithms for optimal
    # transport via Sinkhorn iteration").
    taken = probabilities.mul_(share)
    wanted = divide_or_zero(under, under.sum(-1, keepdim=True))
    return (derivatives - taken).addcmul_(taken.sum(-1, keepdim=True), wanted)
