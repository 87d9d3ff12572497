"""The problem as a composite in the weight's parts and the bias."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty
from torchmtl.solvers._papers._descent import Composite, Point

# From scores to a loss's value and slopes.
Smooth = Callable[[Tensor], tuple[Tensor, Tensor]]


class Primal(Composite):
    """x holds the parts and then the bias, scaled to have the curvature of an average feature.

    Attributes:
        smooth: What stands for the loss; by default the loss itself.
    """

    def __init__(self, term: DataTerm, penalty: Penalty, sweeps: int = 3) -> None:
        self.term, self.penalty, self.ranks = term, penalty, term.ranks
        self.smooth: Smooth = lambda scores: (
            term.loss.value(scores),
            term.loss.derivatives(scores),
        )
        self._sweeps = sweeps
        self._subgradients: Tensor | None = None
        self._shape = (len(penalty.groups), term.design.n_outputs, term.design.n_features)
        totals = term.design.output_sums(term.loss.weights)
        self._bias_unit = divide_or_zero(feature_scales(term.squares).mean(), totals).sqrt()

    def point(self, iterate: Iterate) -> Point:
        return self._of(iterate.parts, divide_or_zero(iterate.bias, self._bias_unit))

    def at(self, x: Tensor, image: Tensor) -> Point:
        return Point(x, image, *self.smooth(image))

    def step(self, point: Point, curvature: Tensor) -> Point:
        penalty, step = self.penalty, 1 / curvature
        parts, bias = self._split(point.x)
        gradient, bias_gradient = self.term.gradient(point.derivatives)
        parts, self._subgradients = penalty.prox(
            parts - step * gradient, [step] * len(parts), self._subgradients, self._sweeps
        )
        if not penalty.closed_form:
            parts = penalty.make_feasible(parts)
        return self._of(parts, bias - step * self._bias_unit * bias_gradient)

    def rough(self, point: Point) -> Tensor:
        return self.penalty.value(self._split(point.x)[0])

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return first.dot(second)

    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        return self.term.inner(derivatives, image)

    def iterate(self, point: Point, n_iter: int) -> Iterate:
        parts, bias = self._split(point.x)
        iterate = Iterate(parts, bias * self._bias_unit, n_iter, point.image, point.derivatives)
        return replace(iterate, subgradients=self._subgradients)

    def top_eigenvalue(self, n_iter: int = 5) -> Tensor:
        """The Lipschitz constant of the gradient under the squared loss, by power iteration."""
        n_parts, n_outputs, n_features = self._shape
        unit = self._bias_unit
        # A fixed vector without a pattern: the same on every rank, and no generator is disturbed.
        index = torch.arange(n_outputs * (n_features + 1), dtype=unit.dtype, device=unit.device)
        vector = (1 + index).pow(1.5).sin().view(n_outputs, -1)
        for _ in range(n_iter):
            vector = divide_or_zero(vector, vector.norm())
            scores = self.term.scores(n_parts**0.5 * vector[:, 1:], unit * vector[:, 0])
            weight, bias = self.term.gradient(scores)
            vector = torch.cat([(unit * bias)[:, None], n_parts**0.5 * weight], 1)
        return self.ranks.first(torch.where(vector.any(), vector.norm(), 1))

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        n_outputs = self._shape[1]
        return x[:-n_outputs].view(self._shape), x[-n_outputs:]

    def _of(self, parts: Tensor, bias: Tensor) -> Point:
        scores = self.term.scores(parts.sum(0), bias * self._bias_unit)
        return self.at(torch.cat([parts.flatten(), bias]), scores)


def null_derivatives_squared(term: DataTerm) -> float:
    """The squared size of the slopes at W = 0."""
    derivatives = term.loss.derivatives(term.scores(term.zeros(), term.null_fit.bias))
    return float(term.inner(derivatives, derivatives))


def typical_curvature(term: DataTerm) -> float:
    """The curvature of the parabola that has the loss's height and slopes at W = 0."""
    height, derivatives = term.null_fit.scale, null_derivatives_squared(term)
    return (
        derivatives / (2 * height) if height > term.null_fit.rounding and derivatives > 0 else 1.0
    )


def feature_means(term: DataTerm) -> Tensor:
    """Each output's mean of the centred features, over its own labels; zeros without a bias."""
    design = term.design
    if design.center is None:
        return term.zeros()
    sums, totals = design.adjoint(term.loss.weights.expand(len(design.outputs), design.length))
    return divide_or_zero(sums, totals[:, None])
