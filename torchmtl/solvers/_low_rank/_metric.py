"""A Hessian in which the nearest weight of a given rank has a closed form."""

import torch
from torch import Tensor

from torchmtl._numerics import eigh_psd
from torchmtl.solvers._curvature import mean_curvature
from torchmtl.solvers._objective import DataTerm
from torchmtl.solvers._plan import choose_mean_hessian

# Of the mean curvature, what an output is taken to have at least.
FLATTEST = 1e-6
# This much of its own diagonal keeps the Gram matrix of collinear features invertible.
DAMPING = 1e-11


class Metric:
    """`diag(c) ⊗ G`: one matrix G over the features for all outputs, and a factor c for each.

    It includes a ridge for each feature, and the bias follows the weight. For the squared loss on
    shared rows it is the Hessian itself.

    Attributes:
        factors: c, as a column.
        cost: The multiplications that it took.
    """

    def __init__(
        self, term: DataTerm, hessian_weights: Tensor | None, ridge: Tensor, memory_limit: float
    ) -> None:
        weights = (
            term.loss.weights if hessian_weights is None else term.loss.weights * hessian_weights
        )
        hessian = choose_mean_hessian(term, memory_limit)
        self._curvature, self.cost = mean_curvature(term, hessian.form, weights), hessian.cost
        totals, scales = term.design.output_sums(weights), self._curvature.scales
        self._loss_factors = (totals / totals.mean()).nan_to_num(1).clamp_min(FLATTEST)
        share = ridge.mean() / (ridge.mean() + scales.mean())
        self.factors = self._loss_factors.lerp(torch.ones_like(totals), share)[:, None]
        self._ridge = ridge
        self.divide = self._curvature.resolvent(ridge + DAMPING * scales)

    def newton_step(self, gradient: Tensor) -> Tensor:
        """The metric's inverse, refined once: collinear features cost `divide` many digits."""
        step = self.divide(gradient)
        return (step + self.divide(gradient - self._times(step))) / self.factors

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """The gradient in the weight once the bias follows it."""
        return self._curvature.reduce(gradient, bias_gradient)

    def bias_step(self, weight_step: Tensor, bias_gradient: Tensor) -> Tensor:
        """The best step of the bias beside a step of the weight."""
        return self._curvature.bias_step(weight_step, bias_gradient / self._loss_factors)

    def truncate(self, weight: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """The nearest `A·B` of this rank, where `AᵀcA = I`, and the diagonal of `BGBᵀ`."""
        root = self.factors.sqrt()
        scaled = root * weight
        squares, vectors = eigh_psd(self._times(scaled) @ scaled.mT)
        squares, vectors = squares.flip(0)[:rank], vectors.flip(1)[:, :rank]
        return vectors / root, vectors.mT @ scaled, squares

    def _times(self, weight: Tensor) -> Tensor:
        return self._curvature.times(weight) + self._ridge * weight
