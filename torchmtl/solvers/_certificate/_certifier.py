"""How far an iterate is from the optimum: a duality gap, or a residual where there is none.

For slopes u in the domain of the loss's conjugate that pull on no free direction, and their pull
G = −Xᵀ(c·u), every objective is at least −Σ c·ℓ*(u) − R*(G).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmtl.solvers._certificate._feasible_slopes import SlopeProjector
from torchmtl.solvers._certificate._free_cone import FreeCone
from torchmtl.solvers._certificate._penalty_dual import scaled_conjugates, split_neg_gradient
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty, Stored, derivative_units


@dataclass(frozen=True)
class Certificate:
    """The verdict on one iterate.

    Attributes:
        objective: The loss plus the penalty.
        bound: The best lower bound on the optimum so far; None where there is none.
        residual: The relative residual if there is no bound, else NaN.
        scores: The iterate's scores, unless the rows were taken in blocks.
        pull: Minus the loss's gradient in the weight, at the dual point.
        rounding: How much of the objective comes from rounding to the result's dtype.
        rough: Whether the objective is only as exact as the method's own arithmetic.
    """

    objective: float
    bound: float | None
    residual: float
    scores: Tensor | None
    neg_gradient: Tensor
    rounding: float = 0.0
    rough: bool = False

    @property
    def gap(self) -> float | None:
        return None if self.bound is None else max(self.objective - self.bound, 0.0)


class Certifier:
    """Certifies the iterates of one problem, and remembers the best bound."""

    def __init__(self, term: DataTerm, penalty: Penalty) -> None:
        self._term, self._penalty = term, penalty
        like = term.zeros()
        self.free_space = penalty.free_space(like)
        self._projector = SlopeProjector(term, self.free_space)
        self.free_cone = FreeCone(term, penalty, self.free_space)
        has_dual = penalty.convex and all(t.conjugate(like) is not None for t in penalty.terms)
        self.bound = term.null_fit.floor if has_dual else None
        self._by_output = term.summary.elementwise and term.design.tiles_are_outputs
        self._last: tuple[Iterate, Certificate] | None = None

    def certify(self, iterate: Iterate) -> Certificate:
        if self._last is None or self._last[0] is not iterate:
            self._last = None  # its scores are as large as the targets
            self._last = iterate, self._certify(iterate)
        return self._last[1]

    @property
    def has_free_moves(self) -> bool:
        """Whether the penalty is flat along some line or ray, on which the slopes must not pull."""
        return bool(self.free_space.blocks or self.free_cone.space.blocks)

    def estimate(
        self,
        iterate: Iterate,
        neg_gradient: Tensor,
        scales: Tensor | None = None,
        value: Tensor | None = None,
    ) -> Tensor:
        """About the penalty's share of the gap at a dual point with this pull. It is no bound.

        `value` is the penalty's at the iterate, if that is known.
        """
        penalty = self._penalty
        if self.bound is None:
            return neg_gradient.new_zeros(())
        if self.free_space.blocks:
            neg_gradient = neg_gradient - self.free_space.project(neg_gradient)
        shares = split_neg_gradient(
            penalty,
            neg_gradient,
            iterate,
            lambda: self._steps if scales is None else penalty.steps(1 / scales),
        )
        value = penalty.value(iterate.parts) if value is None else value
        paid = (neg_gradient * iterate.weight).sum(1, keepdim=True)
        # The loss lies about as far above its floor as the loss at W = 0 does.
        loss = self._term.null_fit.scale
        gaps = [
            value + conjugate - paid.sum()
            if scale is None
            else value + conjugate - (scale * paid).sum() + loss * (1 - scale).square().mean()
            for scale, conjugate in scaled_conjugates(penalty, shares, self._by_output)
        ]
        return gaps[0].minimum(gaps[-1]).nan_to_num(0, 0, 0)

    def settle(self, iterate: Iterate, stored: Stored) -> tuple[Iterate, Certificate]:
        """The iterate as it will be stored, with the certificate of that very point."""
        certificate, point = self._exact(iterate), stored.point
        if point is iterate:
            return iterate, certificate
        loss, scores = self._loss_at(stored.weight, point.bias)
        objective = float(loss + self._penalty.value(point.parts))
        added = max(objective - certificate.objective, 0.0)
        certificate = replace(certificate, objective=objective, scores=scores, rounding=added)
        return replace(point, scores=scores), certificate

    def _exact(self, iterate: Iterate) -> Certificate:
        return self.certify(iterate)

    def _loss_at(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor | None]:
        """The loss, and the scores where they are kept."""
        scores = self._term.scores(weight, bias)
        return self._term.loss.value(scores), scores

    def _certify(self, iterate: Iterate) -> Certificate:
        term, loss = self._term, self._term.loss
        scores = iterate.scores
        if scores is None:
            scores = term.scores(iterate.weight, iterate.bias)
        objective = loss.value(scores) + self._penalty.value(iterate.parts)
        derivatives = (
            loss.derivatives(scores)
            if iterate.derivatives is None
            else loss.clip(iterate.derivatives)
        )

        if self.bound is None:
            residual, neg_gradient = self._residual(iterate, scores, derivatives)
            value, residual = term.ranks.first(torch.stack([objective, residual])).tolist()
            own = iterate.residual
            return Certificate(value, None, residual if own is None else own, scores, neg_gradient)

        free = self.free_space
        if self.free_cone.space.blocks:
            derivatives, neg_gradient, feasible, free = self.free_cone.project(
                derivatives, iterate.parts
            )
        else:
            derivatives, neg_gradient, feasible = self._projector.project(derivatives)
        numbers = [objective]
        if feasible:
            # The projection leaves rounding errors, which are charged at the present weight.
            leftover = free.project(neg_gradient) if free.blocks else None
            allowed = neg_gradient if leftover is None else neg_gradient - leftover
            charge = 0 if leftover is None else (leftover * iterate.weight).sum().abs()
            shares = split_neg_gradient(self._penalty, allowed, iterate, lambda: self._steps)
            for scale, conjugate in scaled_conjugates(self._penalty, shares, self._by_output):
                value = loss.conjugate(derivatives if scale is None else scale * derivatives)
                assert value is not None
                numbers.append(-(value + conjugate + charge))
        return self._verdict(numbers, scores, neg_gradient)

    def _verdict(
        self, numbers: list[Tensor], scores: Tensor | None, neg_gradient: Tensor
    ) -> Certificate:
        """The certificate of an objective, which comes first, and of some new bounds."""
        term = self._term
        assert self.bound is not None
        value, *bounds = term.ranks.first(torch.stack(numbers)).tolist()
        allowance = term.inexactness * term.null_fit.scale
        self.bound = max([self.bound, *(b - allowance for b in bounds if math.isfinite(b))])
        return Certificate(value, self.bound, math.nan, scores, neg_gradient)

    @cached_property
    def _steps(self) -> list[Tensor]:
        return self._penalty.steps(1 / self._scales)

    @cached_property
    def _scales(self) -> Tensor:
        return feature_scales(self._term.squares)

    @cached_property
    def _null_derivatives(self) -> Tensor:
        """For each output, the squared size of slopes at W = 0 that its residual is held to.

        Their size bounds any standardised feature's gradient.
        """
        term, null = self._term, self._term.null_fit
        weights, sums = term.loss.weights, term.design.output_sums
        squares = sums(
            weights * term.loss.derivatives(term.design.constant_scores(null.bias)).square()
        )
        return derivative_units(squares, sums(weights), null.classifies, term.dataset.dtype)

    def _residual(
        self, iterate: Iterate, scores: Tensor, derivatives: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The largest violation of optimality by a standardised feature, relative to W = 0."""
        term, parts = self._term, iterate.parts
        gradient, bias_gradient = term.gradient(derivatives)
        # A step below 1/L keeps the test meaningful for a regularizer that is not convex.
        steps = [step / (parts.shape[0] * parts.shape[2]) for step in self._steps]
        step = torch.stack([step.expand(parts.shape[2]) for step in steps])[:, None]
        moved, _ = self._penalty.prox(parts - step * gradient, steps, iterate.subgradients, 50)
        units = self._null_derivatives
        violation = (((parts - moved) / step).square() / units[:, None]).sum((0, 1)) / self._scales
        bias_violation = (bias_gradient.square() / units).sum() / term.task_weights.mean()
        squared = violation.amax() + bias_violation
        if not term.loss.smooth:
            # The slopes must also be a subgradient of the loss: a fixed point of its prox.
            off = scores - term.loss.prox(scores + derivatives, scores.new_ones(()))
            squared = squared + term.inner(off, off / term.design.per_tile(units))
        null = term.null_fit
        exact = not null.unit and not parts.any()
        return squared.new_zeros(()) if exact else squared.sqrt(), -gradient
