"""One round: a projected Newton step, and then L-BFGS on the two factors of the weight."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmtl._algorithms import Sample, backtrack, lbfgs, pack, unpack
from torchmtl._numerics import eigh_psd
from torchmtl.solvers._curvature import mean_curvature
from torchmtl.solvers._low_rank._smooth import SmoothObjective
from torchmtl.solvers._objective import Iterate

# In the initial Hessian, no factor's square is below this share of the largest.
WEAKEST = 1e-10
# In the metric, no output's curvature is below this share of the mean.
FLATTEST = 1e-6
# This much of its own diagonal keeps the Gram matrix of collinear features invertible.
DAMPING = 1e-11


class Metric:
    """`diag(c) ⊗ G`: a Hessian in which the nearest weight of a given rank has a closed form.

    G is one matrix over the features, with their ridges, and c has a factor for each output. The
    bias follows the weight. For the squared loss on shared rows it is the Hessian itself.

    Attributes:
        factors: c, as a column.
        divide: Multiplies by G⁻¹.
        reduce: Gives the gradient in the weight once the bias follows it.
    """

    def __init__(self, smooth: SmoothObjective, point: Iterate, form: str) -> None:
        term, ridge = smooth.term, smooth.ridge.strength.mean(0)
        weights = smooth.hessian_weights(point)
        self._curvature = mean_curvature(term, form, weights)
        totals, scales = term.design.output_sums(weights), self._curvature.scales
        self._loss_factors = (totals / totals.mean()).nan_to_num(1).clamp_min(FLATTEST)
        share = ridge.mean() / (ridge.mean() + scales.mean())
        self.factors = self._loss_factors.lerp(torch.ones_like(totals), share)[:, None]
        self._ridge, self.reduce = ridge, self._curvature.reduce
        self.divide = self._curvature.resolvent(ridge + DAMPING * scales)

    def newton_step(self, gradient: Tensor) -> Tensor:
        """The metric's inverse, refined once: collinear features cost `divide` many digits."""
        step = self.divide(gradient)
        return (step + self.divide(gradient - self._times(step))) / self.factors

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


class Factored:
    """The weight `A·B` and the bias, as one vector.

    The projected step is the one that can raise the rank or exchange a factor. It leaves A and B
    orthogonal in the metric, so that the Hessian in each of them is easy to invert.
    """

    def __init__(self, smooth: SmoothObjective, metric: Metric, start: Iterate, rank: int) -> None:
        self._smooth, self._metric, self._origin = smooth, metric, start.weight
        value, gradient, bias_gradient = smooth(start.weight, start.bias)
        step = metric.newton_step(metric.reduce(gradient, bias_gradient))
        bias_step = metric.bias_step(torch.zeros_like(step), bias_gradient)

        def projected(length: float) -> tuple[tuple[Sample, Tensor], float]:
            left, right, squares = metric.truncate(start.weight - length * step, rank)
            self._shapes = [left.shape, right.shape, start.bias.shape]
            sample = self._sample(pack(left, right, start.bias + length * bias_step))
            return (sample, squares), sample.value

        # If no step lowers the objective, one of length 0 still factorises the weight.
        found = backtrack(projected, value, 0.0, shrink=1 / 4, trials=7) or projected(0.0)
        self._first, squares = found[0]
        floor = WEAKEST * squares[:1].clamp_min(smooth.term.null_fit.scale or 1.0)
        self._squares = squares.maximum(floor)

    def descend(self) -> Iterator[tuple[Sample, float]]:
        return lbfgs(self._sample, self._inverse, self._first, self._smooth.read)

    def point(self, x: Tensor, n_iter: int = 0) -> Iterate:
        left, right, bias = unpack(x, self._shapes)
        weight = left @ right
        bias = bias + self._metric.bias_step(weight - self._origin, torch.zeros_like(bias))
        return Iterate(weight[None], bias, n_iter)

    def _sample(self, x: Tensor) -> Sample:
        (left, right, _), point = unpack(x, self._shapes), self.point(x)
        value, gradient, bias_gradient = self._smooth(point.weight, point.bias)
        gradient = self._metric.reduce(gradient, bias_gradient)
        return Sample(x, value, pack(gradient @ right.mT, left.mT @ gradient, bias_gradient))

    def _inverse(self, gradient: Tensor) -> Tensor:
        (left, right, bias), metric = unpack(gradient, self._shapes), self._metric
        bias = -metric.bias_step(torch.zeros_like(self._origin), bias)
        return pack(left / (metric.factors * self._squares), metric.divide(right), bias)
