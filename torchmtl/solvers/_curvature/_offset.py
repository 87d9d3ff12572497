"""The Hessian of a model without a bias, on columns whose means far exceed their spreads.

The means give one eigenvalue so large that a Gram matrix loses the others to rounding. So the
matrix is that of the centred rows, and the means come back as an update of rank one.
"""

import torch
from torch import Tensor

from torchmtl._algorithms import Operator
from torchmtl._numerics import divide_or_zero
from torchmtl.data import Design
from torchmtl.solvers._curvature._forms import Curvature


class OffsetCurvature(Curvature):
    """H = H_centred + Σweights·mmᵀ for each output, where m is the weighted mean of its rows."""

    def __init__(self, centered: Curvature, design: Design, weights: Tensor) -> None:
        assert design.center is not None
        sums, totals = design.adjoint(weights.expand(len(design.outputs), design.length))
        self._centered, self._totals = centered, totals[:, None]
        self._means = divide_or_zero(sums, self._totals) + design.scaled(design.center)
        # What centring leaves of a constant column is rounding, and no scale.
        whole = (self._totals * self._means.square()).mean(0)
        is_constant = centered.scales < whole * (1e3 * torch.finfo(whole.dtype).eps) ** 2
        self.scales = whole.where(is_constant, centered.scales)

    def times(self, weight: Tensor) -> Tensor:
        return self._centered.times(weight).addcmul_(
            self._along(weight) * self._totals, self._means
        )

    def resolvent(self, shift: Tensor) -> Operator:
        inverse = self._centered.resolvent(shift)
        image = inverse(self._means)
        update = image * (self._totals / (1 + self._totals * self._along(image)))

        def solve(weight: Tensor) -> Tensor:
            """Sherman and Morrison's formula. The second pass mends its cancellation along m."""
            plain = inverse(weight)
            step = plain.addcmul(update, self._along(plain), value=-1)
            wanted = (weight * update).sum(1, keepdim=True)
            missing = divide_or_zero(wanted, self._totals) - self._along(step)
            return step.addcmul_(update, missing)

        return solve

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        return gradient

    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        return torch.zeros_like(bias_gradient)

    def steps_along_means(self, step: Tensor, sizes: Tensor) -> Tensor:
        """Steps for a weight's parts, in proportion to `sizes`, that add up to `step` along m."""
        directions = sizes * self._means
        return directions * divide_or_zero(self._along(step), self._along(directions.sum(0)))

    def without_means(self, gradient: Tensor) -> Tensor:
        """The gradient that is left after a step along m."""
        return gradient - self.derivative_sums(gradient)[:, None] * self._means

    def derivative_sums(self, gradient: Tensor) -> Tensor:
        """For each output, the weighted sum of derivatives that explains the gradient along m."""
        size = self._along(self._means / self.scales)
        return divide_or_zero(self._along(gradient / self.scales), size)[:, 0]

    def _along(self, weight: Tensor) -> Tensor:
        return (weight * self._means).sum(1, keepdim=True)
