"""How far an iterate is from the optimum: a duality gap, or a residual where there is none.

Let the dual variables u lie in the domain of the loss's conjugate, and let G = −Xᵀ(c·u) vanish in
the bias and in the penalty's null space. Then every objective is at least −Σ c·ℓ*(u) − R*(G).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from torchmtl.regularizers import FreeSpace
from torchmtl.solvers._certificate._in_blocks import BlockDuals, conjugates_at
from torchmtl.solvers._certificate._penalty_dual import scaled_conjugates, split_neg_gradient
from torchmtl.solvers._certificate._projection import (
    DualProjector,
    FreeCone,
    column_norms,
    gradient_rounding,
    with_bias,
)
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import (
    DataTerm,
    Iterate,
    LossAndGradient,
    Penalty,
    RowBlocks,
    Stored,
    derivative_units,
)


@dataclass(frozen=True)
class Certificate:
    """How far one iterate is from the optimum.

    Attributes:
        objective: The loss plus the penalty.
        bound: The best lower bound on the optimum so far; None where there is none.
        residual: The relative residual if there is no bound, else NaN.
        scores: The iterate's scores, unless the rows were taken in blocks.
        neg_gradient: Minus the loss's gradient in the weight, at the dual point.
        rounding: How much of the objective comes from rounding to the result's dtype.
        exact: Whether the objective is in the widest dtype, and not in the method's.
    """

    objective: float
    bound: float | None
    residual: float
    scores: Tensor | None
    neg_gradient: Tensor
    rounding: float = 0.0
    exact: bool = True

    @property
    def gap(self) -> float | None:
        return None if self.bound is None else max(self.objective - self.bound, 0.0)


class Certifier:
    """Certifies the iterates of one problem, and remembers the best bound.

    Attributes:
        dtype: If the rows are taken in blocks, the method's precision. A new bound is then paid for
            only at an iterate with a `dual_point`, or where the gap may be below `threshold`.
    """

    def __init__(
        self,
        term: DataTerm,
        penalty: Penalty,
        threshold: float,
        dtype: torch.dtype | None,
        projects: bool,
    ) -> None:
        self._term, self._penalty, self._threshold, self.dtype = term, penalty, threshold, dtype
        self._projects, like = projects, term.zeros()
        self.null_space = penalty.free_space(like)
        self._projector = DualProjector(term, self.null_space)
        self.free_cone = FreeCone(term, penalty, self.null_space)
        has_dual = penalty.convex and all(t.conjugate(like) is not None for t in penalty.terms)
        self.bound = term.null_fit.floor if has_dual else None
        self._last: tuple[Iterate, Certificate] | None = None
        self._evaluated: tuple[Iterate, LossAndGradient] | None = None

    @property
    def has_flat_directions(self) -> bool:
        """Whether the penalty is flat along some line or ray."""
        return bool(self.null_space.blocks or self.free_cone.space.blocks)

    @property
    def needs_feasible_dual(self) -> bool:
        """Whether the duals are too many to project, so that a `dual_point` must not need it."""
        return (
            not self._projects and bool(self.null_space.blocks) and not self.free_cone.space.blocks
        )

    @cached_property
    def gradient_rounding(self) -> Tensor:
        """What such a point's gradient may be in the null space, by feature and last in a bias."""
        term = self._term
        squares = term.null_derivative_squares()
        return gradient_rounding(column_norms(term) * squares.sqrt(), self.null_space, 4)

    def certify(self, iterate: Iterate) -> Certificate:
        if self._last is None or self._last[0] is not iterate:
            self._last = None  # its scores are as large as the targets
            self._last = iterate, self._without_new_bound(iterate) or self._certify(iterate)
        return self._last[1]

    def settle(self, iterate: Iterate, stored: Stored) -> tuple[Iterate, Certificate]:
        """The iterate as it will be stored, with the exact certificate of that very point."""
        term, certificate, point = self._term, self.certify(iterate), stored.point
        certificate = certificate if certificate.exact else self._certify(iterate)
        if point is iterate:
            return iterate, certificate
        if self.dtype is None:
            loss = term.loss.value(scores := term.scores(stored.weight, point.bias))
        else:
            loss, scores = term.task_values(stored.weight, point.bias).sum(), None
        objective = float(loss + self._penalty.value(point.parts))
        added = max(objective - certificate.objective, 0.0)
        certificate = replace(certificate, objective=objective, scores=scores, rounding=added)
        return replace(point, scores=scores), certificate

    def evaluate(self, iterate: Iterate) -> LossAndGradient:
        """The loss and its gradient from blocks of rows in `dtype`. Asking again costs nothing."""
        if self._evaluated is None or self._evaluated[0] is not iterate:
            found = self._blocks(self.dtype).evaluate(iterate.weight, iterate.bias)
            self._evaluated = iterate, found
        return self._evaluated[1]

    def estimate(
        self,
        iterate: Iterate,
        neg_gradient: Tensor,
        scales: Tensor | None = None,
        value: Tensor | None = None,
    ) -> Tensor:
        """About the penalty's share of the gap at a dual point with this gradient. It is no bound.

        `value` is the penalty's at the iterate, if that is known.
        """
        penalty = self._penalty
        if self.bound is None:
            return neg_gradient.new_zeros(())
        if self.null_space.blocks:
            neg_gradient = neg_gradient - self.null_space.project(neg_gradient)
        shares = split_neg_gradient(
            penalty,
            neg_gradient,
            iterate,
            lambda: self._steps if scales is None else penalty.steps(1 / scales),
        )
        value = penalty.value(iterate.parts) if value is None else value
        product = (neg_gradient * iterate.weight).sum()
        # The loss lies about as far above its floor as the loss at W = 0 does.
        loss = self._term.null_fit.scale
        gaps = [
            conjugate - product
            if scale is None
            else conjugate - scale * product + loss * (1 - scale).square()
            for scale, conjugate in scaled_conjugates(penalty, shares)
        ]
        return (value + reduce(torch.minimum, gaps)).nan_to_num(0, 0, 0)

    def _takes_blocks(self, iterate: Iterate) -> bool:
        # After a hand-over to Newton's method, the whole arrays are there anyway.
        if self.dtype is None or iterate.derivatives is not None:
            return False
        return iterate.scores is None or not iterate.parts.any()

    def _without_new_bound(self, iterate: Iterate) -> Certificate | None:
        """The objective in the method's precision beside the old bound, where that will do."""
        if self.bound is None or iterate.dual_point is not None or not self._takes_blocks(iterate):
            return None
        value, (loss, gradient, _) = self._penalty.value(iterate.parts), self.evaluate(iterate)
        numbers = [value + loss, self.estimate(iterate, neg_gradient := -gradient, value=value)]
        objective, estimate = self._term.ranks.first(torch.stack(numbers)).tolist()
        if math.isfinite(objective) and (
            objective - self.bound <= 2 * self._threshold
            or (
                estimate <= self._threshold
                and (not self.has_flat_directions or iterate.parts.any())
            )
        ):
            return None
        return Certificate(objective, self.bound, math.nan, None, neg_gradient, exact=False)

    def _certify(self, iterate: Iterate) -> Certificate:
        term, scores, duals = self._term, iterate.scores, iterate.derivatives
        if self._takes_blocks(iterate) and (
            self.needs_feasible_dual or not self.has_flat_directions
        ):
            return self._in_blocks(iterate)
        scores = term.scores(iterate.weight, iterate.bias) if scores is None else scores
        objective = term.loss.value(scores) + self._penalty.value(iterate.parts)
        if iterate.residual is not None and not self._penalty.convex:  # No gradient is needed.
            value = float(term.ranks.first(objective))
            return Certificate(value, None, iterate.residual, scores, term.zeros())
        # A residual must come from the true gradient, where a model's would hide its error.
        if duals is None or (self.bound is None and term.loss.smooth):
            duals = term.loss.derivatives(scores)
        else:
            duals = term.loss.clip(duals)

        if self.bound is None:
            residual, neg_gradient = self._residual(iterate, scores, duals)
            value, residual = term.ranks.first(torch.stack([objective, residual])).tolist()
            own = iterate.residual
            return Certificate(value, None, residual if own is None else own, scores, neg_gradient)

        free = self.null_space
        if self.free_cone.space.blocks:
            duals, neg_gradient, feasible, free = self.free_cone.project(duals, iterate.parts)
        else:
            duals, neg_gradient, feasible = self._projector.project(duals)
        conjugates = partial(conjugates_at, term.loss, duals) if feasible else None
        certificate = self._with_bound(iterate, objective, neg_gradient, free, conjugates, 0.0)
        return replace(certificate, scores=scores)

    def _in_blocks(self, iterate: Iterate) -> Certificate:
        term, free, as_is = self._term, self.null_space, self.needs_feasible_dual
        # A gap that is never reported only says when to stop, and the method's dtype serves.
        wide = self._blocks(iterate.bias.dtype if term.reported or as_is else self.dtype)
        blocks, has_bias = (
            wide if as_is else self._blocks(self.dtype),
            term.design.center is not None,
        )
        duals = BlockDuals(iterate.dual_point or iterate, blocks, wide, has_bias and not as_is)
        gradient, on_bias, loss = duals.gradient(iterate)
        if as_is:
            feasible = with_bias(free.project(gradient), on_bias).abs() <= self.gradient_rounding
        else:
            feasible = on_bias.abs() <= duals.rounding
        slack = (on_bias * iterate.bias).abs().where(feasible.all(), math.inf).sum()
        objective = loss + self._penalty.value(iterate.parts)
        return self._with_bound(iterate, objective, -gradient, free, duals.conjugates, slack)

    def _with_bound(
        self,
        iterate: Iterate,
        objective: Tensor,
        neg_gradient: Tensor,
        free: FreeSpace,
        conjugates: Callable[[Sequence[Tensor | None]], Tensor] | None,
        slack: Tensor | float,
    ) -> Certificate:
        """The certificate from dual variables whose gradient in `free` is 0 but for rounding.

        Args:
            conjugates: The loss's conjugate at multiples of them; None if they are not feasible.
            slack: What the rounding errors of their gradient in the bias cost at this iterate.
        """
        term, allowed, numbers = self._term, neg_gradient, objective[None]
        if conjugates is not None:
            if free.blocks:
                leftover = free.project(neg_gradient)
                allowed, slack = (
                    allowed - leftover,
                    slack + (leftover * iterate.weight).sum().abs(),
                )
            shares = split_neg_gradient(self._penalty, allowed, iterate, lambda: self._steps)
            choices = scaled_conjugates(self._penalty, shares)
            scales, values = zip(*choices, strict=True)
            numbers = torch.cat([numbers, conjugates(scales) + torch.stack(values) + slack])
        value, *found = term.ranks.first(numbers).tolist()
        assert self.bound is not None
        allowance = term.inexactness * term.null_fit.scale
        self.bound = max(
            [self.bound, *(-each - allowance for each in found if math.isfinite(each))]
        )
        return Certificate(value, self.bound, math.nan, None, neg_gradient)

    def _blocks(self, dtype: torch.dtype | None) -> RowBlocks:
        blocks = None if dtype is None else self._term.row_blocks(dtype)
        assert blocks is not None
        return blocks

    @cached_property
    def _steps(self) -> list[Tensor]:
        return self._penalty.steps(1 / self._scales)

    @cached_property
    def _scales(self) -> Tensor:
        return feature_scales(self._term.squares)

    @cached_property
    def _null_derivatives(self) -> Tensor:
        """For each output, the squared size of the derivatives at W = 0: its residual's unit.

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
            # The duals must also be a subgradient of the loss: a fixed point of its prox.
            off = scores - term.loss.prox(scores + derivatives, scores.new_ones(()))
            squared = squared + term.inner(off, off / term.design.per_tile(units))
        null = term.null_fit
        exact = not null.unit and not parts.any()
        return squared.new_zeros(()) if exact else squared.sqrt(), -gradient
