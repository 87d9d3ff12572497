"""The certificate of a large problem, one block of rows at a time.

Any slopes in the conjugate's domain give a bound, so their scores may be as rough as the method's.
All that the bound rests on is in the widest dtype: the objective, the balance, the pull and the
conjugates. Only where the gap is never reported does the method's dtype serve for those too.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._certificate._balanced_slopes import BalancedSlopes
from torchmtl.solvers._certificate._certifier import Certificate, Certifier
from torchmtl.solvers._certificate._feasible_slopes import column_norms
from torchmtl.solvers._certificate._penalty_dual import scaled_conjugates, split_neg_gradient
from torchmtl.solvers._objective import (
    DataTerm,
    Evaluation,
    Iterate,
    Penalty,
    RowBlocks,
)

# Up to this many slopes are held at once, to correct their pull on free directions.
CORRECTED_SLOPES = 2**23
# The rounding errors that such a pull may have.
ROUNDING = 128


class BlockCertifier(Certifier):
    """It pays for a bound only where one may end the solve, or is asked for.

    At other points the objective comes from the method's precision, beside the best bound so far.

    Attributes:
        dtype: The precision that the method works in.
    """

    def __init__(
        self, term: DataTerm, penalty: Penalty, threshold: float, dtype: torch.dtype
    ) -> None:
        super().__init__(term, penalty)
        self.dtype, self._threshold = dtype, threshold
        self._seen: tuple[Iterate, Evaluation] | None = None

    def evaluate(self, iterate: Iterate) -> Evaluation:
        """The loss and its gradient in the method's precision. Asking again costs nothing."""
        if self._seen is None or self._seen[0] is not iterate:
            self._seen = iterate, self._blocks(self.dtype).evaluate(iterate.weight, iterate.bias)
        return self._seen[1]

    @property
    def needs_free_witness(self) -> bool:
        """Whether the slopes are too many to correct, so that a witness must not need it."""
        many = self._term.n_scores > CORRECTED_SLOPES
        return many and bool(self.free_space.blocks) and not self.free_cone.space.blocks

    def rounding_share(self, neg_gradient: Tensor, on_bias: Tensor) -> Tensor:
        """The largest pull on a free direction, over what rounding can explain."""
        features, total = self._column_sizes
        if any(block.projection for block in self.free_space.blocks):
            features = features.amax()  # Such a projection spreads the largest one's rounding.
        share = (
            divide_or_zero(neg_gradient.abs(), features)
            .amax()
            .maximum(on_bias.abs().amax() / total)
        )
        return share / (ROUNDING * torch.finfo(neg_gradient.dtype).eps)

    @cached_property
    def _column_sizes(self) -> tuple[Tensor, Tensor]:
        """About the sums of the terms' sizes in a pull, for each feature and for a bias."""
        term = self._term
        squares = term.summary.constant_derivative_squares(term.design.per_tile(term.null_fit.bias))
        features, total = column_norms(term)
        return features * squares.sqrt(), total * squares.sqrt()

    def _exact(self, iterate: Iterate) -> Certificate:
        certificate = self.certify(iterate)
        return self._in_full(iterate) if certificate.rough else certificate

    def _loss_at(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._term.task_values(weight, bias).sum(), None

    def _certify(self, iterate: Iterate) -> Certificate:
        # After a hand-over to Newton's method, the whole arrays are there anyway.
        if iterate.derivatives is not None or (iterate.scores is not None and iterate.parts.any()):
            return super()._certify(iterate)
        if iterate.dual_point is not None:
            return self._in_full(iterate)
        value = self._penalty.value(iterate.parts)
        if iterate.loss is not None:
            neg_gradient = torch.zeros_like(iterate.weight)
            numbers = [value + iterate.loss, torch.full_like(value, math.inf)]
        else:
            loss, gradient, _ = self.evaluate(iterate)
            neg_gradient = -gradient
            numbers = [value + loss, self.estimate(iterate, neg_gradient, value=value)]
        objective, estimate = self._term.ranks.first(torch.stack(numbers)).tolist()
        assert self.bound is not None
        if math.isfinite(objective) and (
            objective - self.bound <= 2 * self._threshold
            or (estimate <= self._threshold and (iterate.parts.any() or not self.has_free_moves))
        ):
            return self._in_full(iterate)
        return Certificate(objective, self.bound, math.nan, None, neg_gradient, rough=True)

    def _in_full(self, iterate: Iterate) -> Certificate:
        term, dual_point = self._term, iterate.dual_point or iterate
        if self.has_free_moves and not self.needs_free_witness:
            # Their correction is an iteration of its own, on slopes that it keeps.
            derivatives = term.loss.derivatives(term.scores(dual_point.weight, dual_point.bias))
            return super()._certify(replace(iterate, derivatives=derivatives))

        exact, free = self.needs_free_witness, self.free_space
        wide = self._blocks(iterate.bias.dtype if term.reported or exact else self.dtype)
        dual = BalancedSlopes(wide if exact else self._blocks(self.dtype), wide, dual_point, exact)
        affine, sums = wide.affine(iterate.weight, iterate.bias), wide.new_sums()
        loss = iterate.bias.new_zeros(())
        for block, derivatives in zip(wide, dual, strict=True):
            loss += block.loss.value(block.scores(*affine))
            sums.add(derivatives * block.loss.weights, block.x)
        gradient, leftover = sums.adjoint()
        neg_gradient = -gradient

        charge = (leftover * iterate.bias).abs().sum()
        feasible, allowed = (leftover.abs() <= dual.rounding).all(), neg_gradient
        if exact:
            along = free.project(neg_gradient)
            feasible, allowed = self.rounding_share(along, leftover) <= 1, neg_gradient - along
            charge = charge + (along * iterate.weight).sum().abs()
        charge = torch.where(feasible, charge, math.inf)
        shares = split_neg_gradient(self._penalty, allowed, iterate, lambda: self._steps)
        choices = scaled_conjugates(self._penalty, shares, self._by_output)
        conjugates = term.ranks.sum(dual.conjugates([scale for scale, _ in choices]))
        bounds = -(conjugates + torch.stack([value for _, value in choices]) + charge)
        objective = term.ranks.sum(loss) + self._penalty.value(iterate.parts)
        return self._verdict([objective, *bounds], None, neg_gradient)

    def _blocks(self, dtype: torch.dtype) -> RowBlocks:
        blocks = self._term.row_blocks(dtype)
        assert blocks is not None
        return blocks
