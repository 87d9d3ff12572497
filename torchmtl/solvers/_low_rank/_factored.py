"""One round: a projected Newton step, and then L-BFGS on the two factors of the weight."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmtl._algorithms import Sample, lbfgs
from torchmtl.solvers._low_rank._metric import Metric
from torchmtl.solvers._low_rank._smooth import Smooth
from torchmtl.solvers._objective import Iterate

# The lengths that the projected step tries. At 0 it only factorises the weight.
LENGTHS = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 1 / 4096, 0.0)
# Of the strongest factor's square, what any factor is taken to have at least.
WEAKEST = 1e-10


class Factored:
    """The weight `A·B` and the bias, as one vector.

    The projected step is the one that can raise the rank or exchange a factor. It leaves A and B
    orthogonal in the metric, so that the Hessian in each of them is easy to invert.
    """

    def __init__(self, smooth: Smooth, metric: Metric, start: Iterate, rank: int) -> None:
        self._smooth, self._metric, self._origin = smooth, metric, start.weight
        before, zeros = smooth(start.weight, start.bias), torch.zeros_like(start.weight)
        step = metric.newton_step(metric.reduce(before.weight, before.bias))
        bias_step = metric.bias_step(zeros, before.bias)
        for length in LENGTHS:
            left, right, squares = metric.truncate(start.weight - length * step, rank)
            self._shapes = [left.shape, right.shape, start.bias.shape]
            self._first = self._sample(_join(left, right, start.bias + length * bias_step))
            if self._first.value < before.value:
                break
        floor = WEAKEST * squares[:1].clamp_min(smooth.term.null_fit.scale or 1.0)
        self._squares = squares.maximum(floor)

    def descend(self) -> Iterator[tuple[Sample, float]]:
        return lbfgs(self._sample, self._inverse, self._first, self._smooth.read)

    def point(self, x: Tensor, n_iter: int = 0) -> Iterate:
        left, right, bias = self._split(x)
        weight = left @ right
        bias = bias + self._metric.bias_step(weight - self._origin, torch.zeros_like(bias))
        return Iterate(weight[None], bias, n_iter)

    def _sample(self, x: Tensor) -> Sample:
        (left, right, _), point = self._split(x), self.point(x)
        value, gradient, bias_gradient = self._smooth(point.weight, point.bias)
        gradient = self._metric.reduce(gradient, bias_gradient)
        return Sample(x, value, _join(gradient @ right.mT, left.mT @ gradient, bias_gradient))

    def _inverse(self, gradient: Tensor) -> Tensor:
        (left, right, bias), metric = self._split(gradient), self._metric
        bias = -metric.bias_step(torch.zeros_like(self._origin), bias)
        return _join(left / (metric.factors * self._squares), metric.divide(right), bias)

    def _split(self, x: Tensor) -> list[Tensor]:
        pieces = x.split([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]


def _join(*pieces: Tensor) -> Tensor:
    return torch.cat([piece.flatten() for piece in pieces])
