"""The smooth function that L-BFGS minimises under a limit: the loss plus the ridges."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import Regularizer, Ridge, ask, summands
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._plan import gradient_dtype, takes_row_blocks

# After each round the smoothing shrinks by this factor, down to this share of its first width.
SHARPEN, SHARPEST = 0.3, 1e-4


class TotalRidge(NamedTuple):
    """½·Σ strength·(W − center)². Both are `(1 or n_outputs, n_features)`."""

    strength: Tensor
    center: Tensor

    def value(self, weight: Tensor) -> Tensor:
        return ((weight - self.center).square() * self.strength).sum() / 2

    def on(self, columns: Tensor) -> "TotalRidge":
        return TotalRidge(self.strength[:, columns], self.center[:, columns])

    def regularizer(self) -> Ridge:
        """In its simplest form, which has the fastest methods."""
        least, most = torch.stack(self.strength.aminmax()).tolist()
        strength = most if least == most else self.strength.squeeze(0)
        return Ridge(strength, self.center if self.center.any() else None)


def split_ridge(regularizer: Regularizer, like: Tensor) -> tuple[TotalRidge, list[Regularizer]]:
    """The finite ridges added up, apart from a constant, and the other terms."""
    strength = shift = torch.zeros_like(like[:1])
    others = []
    for term in (ask.for_solving(term, like) for term in summands(regularizer)):
        if (ridge := ask.ridge(term)) is None:
            others.append(term)
            continue
        own, center = ridge
        strength, shift = strength + own, shift + own * (0 if center is None else center)
    return TotalRidge(strength, divide_or_zero(shift, strength)), others


class SmoothObjective:
    """The loss plus a ridge. A non-smooth loss gives way to its augmented Lagrangian."""

    def __init__(self, term: DataTerm, ridge: TotalRidge, threshold: float) -> None:
        self.term, self.ridge, self._dtype = term, ridge, gradient_dtype(term, threshold)
        if not term.loss.smooth:
            self._multipliers = term.task_weights.new_zeros(())
            # The inverse curvature of the parabola with the loss's height and slope at W = 0.
            width = 2 * term.null_fit.scale / term.null_derivative_squares()
            self._first_width = self._width = torch.where(width > 0, width.nan_to_num(1, 1), 1)

    def read(self, number: Tensor) -> float:
        return float(self.term.ranks.first(number))

    def widen(self) -> bool:
        """Go on in the widest dtype, and say whether that is a change."""
        before, self._dtype = self._dtype, self.term.task_weights.dtype
        return before != self._dtype

    def __call__(self, weight: Tensor, bias: Tensor) -> tuple[float, Tensor, Tensor]:
        """The value, and the gradients in the weight and in the bias."""
        blocks = self.term.row_blocks(self._dtype) if takes_row_blocks(self.term) else None
        value, gradient, bias_gradient = (blocks.evaluate if blocks else self._loss)(weight, bias)
        gradient.addcmul_(weight - self.ridge.center, self.ridge.strength)
        return self.read(value + self.ridge.value(weight)), gradient, bias_gradient

    def hessian_weights(self, point: Iterate) -> Tensor:
        """Each label's weight times about the second derivative in its score."""
        loss = self.term.loss
        if loss.quadratic:
            return loss.weights
        if not loss.smooth:
            return loss.weights / self._width
        scores = self.term.scores(point.weight, point.bias)
        diagonal = loss.diagonal(loss.derivatives(scores), loss.curvature(scores, 1.0))
        return loss.weights * diagonal.clamp_min(torch.finfo(scores.dtype).eps)

    def renew_multipliers(self, point: Iterate) -> float:
        """Take a dual step, and say how far the loss lies above the multipliers' linear model."""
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
