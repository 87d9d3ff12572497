"""The Hessian of a model without a bias, on columns whose means dwarf their spreads.

The means give one eigenvalue so large that a Gram matrix loses the others to rounding. So the
matrix is that of the centred rows, and the means come back as an update of rank one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, precise_dtype
from torchmtl.data import Design
from torchmtl.solvers._curvature._forms import Curvature, Linear

SAMPLE_ROWS = 32
# A mean dwarfs a spread at this ratio. One such column is only a matter of scale.
DWARFING = 30.0


def centered_if_offset(design: Design) -> Design | None:
    """The design with a bias, if it has none and needs the update."""
    if design.center is not None:
        return None
    rows = design.matrix.rows(slice(0, SAMPLE_ROWS)).to(precise_dtype(design.outputs.device))
    sums, squares = design.ranks.sum(rows.sum(0)), design.ranks.sum(rows.square().sum(0))
    count = (
        int(design.ranks.sum(sums.new_tensor(len(rows)))) if design.ranks.distributed else len(rows)
    )
    if count < 4 or int((sums.square() > squares * (count * (1 - DWARFING**-2))).sum()) < 2:
        return None
    return replace(design, center=sums / count)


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

    def resolvent(self, shift: Tensor) -> Linear:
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

    def settle(self, step: Tensor, sizes: Tensor) -> Tensor:
        """Steps for a weight's parts, in proportion to `sizes`, that add up to `step` along m."""
        directions = sizes * self._means
        return directions * divide_or_zero(self._along(step), self._along(directions.sum(0)))

    def soft_part(self, gradient: Tensor) -> Tensor:
        """The gradient that is left after a step along m."""
        return gradient - self.derivative_sums(gradient)[:, None] * self._means

    def derivative_sums(self, gradient: Tensor) -> Tensor:
        """For each output, the weighted sum of derivatives that explains the gradient along m."""
        size = self._along(self._means / self.scales)
        return divide_or_zero(self._along(gradient / self.scales), size)[:, 0]

    def _along(self, weight: Tensor) -> Tensor:
        return (weight * self._means).sum(1, keepdim=True)
