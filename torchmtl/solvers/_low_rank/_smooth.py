"""The smooth function that the factors descend on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._low_rank._ridge import TotalRidge
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._plan import takes_row_blocks

# After each round the smoothing shrinks by this factor, down to this share of its first width.
SHARPEN, SHARPEST = 0.3, 1e-4
# Down to this share of the loss at W = 0, the work on the rows starts in the precision of X.
FLOAT32_DOWN_TO = 1e-5


class Linearization(NamedTuple):
    """The function's value, its gradient in the weight, and that in the bias."""

    value: float
    weight: Tensor
    bias: Tensor


class Smooth:
    """The loss plus a ridge. A non-smooth loss gives way to its augmented Lagrangian."""

    def __init__(self, term: DataTerm, ridge: TotalRidge, goal: float) -> None:
        self.term, self.ridge = term, ridge
        # The closed form needs an exact gradient.
        in_float32 = goal >= FLOAT32_DOWN_TO * term.null_fit.scale and not term.loss.quadratic
        self._dtype = term.dataset.dtype if in_float32 else term.task_weights.dtype
        if not term.loss.smooth:
            derivatives = term.loss.derivatives(term.design.constant_scores(term.null_fit.bias))
            self._multipliers = torch.zeros_like(derivatives)
            # The curvature of a parabola with these derivatives that falls to the loss's floor.
            width = 2 * term.null_fit.scale / term.inner(derivatives, derivatives)
            self._first_width = self._width = torch.where(width > 0, width.nan_to_num(1, 1), 1)

    def read(self, number: Tensor) -> float:
        return float(self.term.ranks.first(number))

    def widen(self) -> bool:
        """Go on in the widest dtype, and say whether that is a change."""
        before, self._dtype = self._dtype, self.term.task_weights.dtype
        return before != self._dtype

    def __call__(self, weight: Tensor, bias: Tensor) -> Linearization:
        blocks = self.term.row_blocks(self._dtype) if takes_row_blocks(self.term) else None
        value, gradient, bias_gradient = (blocks.evaluate if blocks else self._loss)(weight, bias)
        gradient.addcmul_(weight - self.ridge.center, self.ridge.strength)
        return Linearization(self.read(value + self.ridge.value(weight)), gradient, bias_gradient)

    def hessian_weights(self, point: Iterate) -> Tensor | None:
        """About the second derivative in each score. None is 1."""
        term, loss = self.term, self.term.loss
        if loss.quadratic:
            return None
        if not loss.smooth:
            return 1 / self._width
        scores = term.scores(point.weight, point.bias)
        hessian_weights = loss.diagonal(loss.derivatives(scores), loss.curvature(scores, 1.0))
        return hessian_weights.clamp_min(torch.finfo(scores.dtype).eps)

    def settle(self, point: Iterate) -> float:
        """Renew the multipliers, and say how far the loss lies above their linear model."""
        term = self.term
        if term.loss.smooth:
            return 0.0
        scores = term.scores(point.weight, point.bias)
        nearest, self._multipliers = self._envelope(scores)
        self._width = (SHARPEN * self._width).maximum(SHARPEST * self._first_width)
        model = term.loss.value(nearest) + term.inner(self._multipliers, scores - nearest)
        return self.read(term.loss.value(scores) - model)

    def _loss(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        term = self.term
        scores = term.scores(weight, bias)
        if term.loss.smooth:
            return term.loss.value(scores), *term.gradient(term.loss.derivatives(scores))
        nearest, derivatives = self._envelope(scores)
        value = term.loss.value(nearest) + self._width / 2 * term.inner(derivatives, derivatives)
        return value, *term.gradient(derivatives)

    def _envelope(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        shifted = scores + self._width * self._multipliers
        nearest = self.term.loss.prox(shifted, self._width)
        return nearest, (shifted - nearest) / self._width
