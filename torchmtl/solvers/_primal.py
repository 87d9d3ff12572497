"""The problem in the form that proximal gradient steps take: f(scores) + g(weight)."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._algorithms import Composite, Point
from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty

# From scores to a loss's value and derivatives.
Smooth = Callable[[Tensor], tuple[Tensor, Tensor]]


class Primal(Composite):
    """x holds the parts and then the bias, scaled to have the curvature of an average feature.

    With `scaled`, each feature and each bias has a step in inverse proportion to its curvature.

    Attributes:
        smooth: What stands for the loss; by default the loss itself.
    """

    def __init__(
        self, term: DataTerm, penalty: Penalty, sweeps: int = 3, scaled: bool = False
    ) -> None:
        self.term, self.penalty = term, penalty
        self.smooth: Smooth = lambda scores: (
            term.loss.value(scores),
            term.loss.derivatives(scores),
        )
        self._sweeps = sweeps
        self._subgradients: Tensor | None = None
        self._shape = (len(penalty.groups), term.design.n_outputs, term.design.n_features)
        totals = term.design.output_sums(term.loss.weights)
        scales, one = feature_scales(term.squares), totals.new_ones(())
        self._bias_unit = divide_or_zero(one if scaled else scales.mean(), totals).sqrt()
        self._steps = penalty.steps(1 / scales) if scaled else [one] * len(penalty.groups)
        self._step_matrix, self._metric = one, None
        if scaled:
            self._step_matrix = torch.stack([s.expand_as(scales) for s in self._steps])[:, None]
            metric = (1 / self._step_matrix).expand(self._shape).flatten()
            self._metric = torch.cat([metric, torch.ones_like(totals)])

    def point(self, iterate: Iterate) -> Point:
        """The point of an iterate, whose subgradients also start the next prox."""
        self._subgradients = iterate.subgradients
        return self._of(iterate.parts, divide_or_zero(iterate.bias, self._bias_unit))

    def at(self, x: Tensor, image: Tensor) -> Point:
        return Point(x, image, *self.smooth(image))

    def step(self, point: Point, lipschitz: Tensor) -> Point:
        penalty, step = self.penalty, 1 / lipschitz
        parts, bias = self._split(point.x)
        gradient, bias_gradient = self.term.gradient(point.derivatives)
        moved = parts.addcmul(gradient, step * self._step_matrix, value=-1)
        steps = [step * own for own in self._steps]
        parts, self._subgradients = penalty.prox(moved, steps, self._subgradients, self._sweeps)
        if not penalty.closed_form:
            parts = penalty.make_feasible(parts)
        return self._of(parts, bias - step * self._bias_unit * bias_gradient)

    def nonsmooth(self, point: Point) -> Tensor:
        return self.penalty.value(self._split(point.x)[0])

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return first.dot(second if self._metric is None else second * self._metric)

    def agree(self, values: Tensor) -> Tensor:
        return self.term.ranks.first(values)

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
        return self.agree(torch.where(vector.any(), vector.norm(), 1))

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        n_outputs = self._shape[1]
        return x[:-n_outputs].view(self._shape), x[-n_outputs:]

    def _of(self, parts: Tensor, bias: Tensor) -> Point:
        scores = self.term.scores(parts.sum(0), bias * self._bias_unit)
        return self.at(torch.cat([parts.flatten(), bias]), scores)
