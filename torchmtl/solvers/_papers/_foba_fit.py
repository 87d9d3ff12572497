"""The unpenalised fit on a set of features that changes by one feature at a time."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty
from torchmtl.solvers._papers._inner_solve import relative_error, solve_stage
from torchmtl.solvers._papers._scales import feature_means
from torchmtl.solvers._problem import Problem

# Refits are this much more exact than the solve, so that their losses can be compared.
REFIT_SHARE = 1e-2
REFINEMENTS = 3
# How many removals are scored in one batch, counted in scores.
BATCH_ENTRIES = 2**21


class Refit(ABC):
    """Holds the best model on the chosen features.

    Attributes:
        features: The chosen features, in the order of their arrival.
        model: The fit on those features alone, with its scores.
        error: How far its loss may lie above the least, relative to the loss at W = 0.
    """

    def __init__(self, problem: Problem, memory_limit: float) -> None:
        self._problem = problem
        self._whole = self._term = term = problem.term
        self._tol, self._memory_limit = REFIT_SHARE * problem.tol, memory_limit
        self._means = feature_means(term)
        self.features = term.design.outputs.new_empty(0)
        bias = term.null_fit.bias
        self.model = Iterate(term.zeros()[None, :, :0], bias, 0, term.scores(term.zeros(), bias))
        self.error = 0.0

    @staticmethod
    @abstractmethod
    def memory(term: DataTerm, size: int) -> float:
        """The bytes that it needs with this many features."""

    def add(self, feature: Tensor) -> None:
        self._choose(torch.cat([self.features, feature[None]]))
        self._fit(torch.nn.functional.pad(self.model.parts, (0, 1)))

    def remove(self, position: int) -> None:
        self._choose(without(self.features, position, 0))
        self._fit(without(self.model.parts, position, 2))

    @abstractmethod
    def removal_costs(self) -> Tensor:
        """For each chosen feature, how much the loss rises if it is held at its mean."""

    def _choose(self, features: Tensor) -> None:
        self.features, self._term = features, self._whole.restrict(features)

    def _fit(self, parts: Tensor) -> None:
        problem = self._problem.inner(self._term, Penalty([()]), REFIT_SHARE)
        model = solve_stage(problem, Iterate(parts, self.model.bias), self._memory_limit)
        scores = problem.certify(model).scores
        self.error = relative_error(problem, model)
        # Under a non-smooth loss, only the solver's own dual point tells which feature would help.
        derivatives = None if self._term.loss.smooth else model.derivatives
        self.model = Iterate(model.parts, model.bias, 0, scores, derivatives)


class GeneralRefit(Refit):
    """For any loss: each refit is a warm-started convex solve."""

    @staticmethod
    def memory(term: DataTerm, size: int) -> float:
        """The chosen columns are read as dense rows."""
        design = term.design
        rows = design.length if design.n_grams(term.loss.weights[:1]) == 1 else term.n_scores
        return 2 * rows * size * term.task_weights.element_size()

    def removal_costs(self) -> Tensor:
        design, loss, scores = self._term.design, self._term.loss, self.model.scores
        assert scores is not None
        weight = self.model.weight[design.outputs, None]
        means = self._means[:, self.features][design.outputs, None]

        def loss_without(column: Tensor, own: Tensor, mean: Tensor) -> Tensor:
            return loss.value(torch.where(loss.weights > 0, scores - own * (column - mean), 0))

        batch = max(1, int(min(BATCH_ENTRIES, self._memory_limit / 64)) // scores.numel())
        every = torch.vmap(loss_without, in_dims=2, chunk_size=batch)
        return every(design.tile_rows(slice(None)), weight, means) - loss.value(scores)


class LeastSquaresRefit(Refit):
    """For the squared loss: keeps, for each Gram matrix G, a factor B with BBᵀ = (G + ridge)⁻¹.

    The ridge is tiny. It keeps the factor finite where a task has collinear features or too few
    rows, and there it picks the smallest weights. Iterative refinement removes it elsewhere.
    """

    def __init__(self, problem: Problem, memory_limit: float) -> None:
        super().__init__(problem, memory_limit)
        term = problem.term
        self._count = term.design.n_grams(term.loss.weights)
        self._scales = feature_scales(term.squares)
        self._ridge = torch.finfo(self._scales.dtype).eps ** 0.55
        self._factor = self._scales.new_zeros(self._count, 0, 0)
        self._diagonal = self._scales.new_zeros(self._count, 0)

    @staticmethod
    def memory(term: DataTerm, size: int) -> float:
        count = term.design.n_grams(term.loss.weights)
        return 3 * count * size**2 * term.task_weights.element_size()

    def add(self, feature: Tensor) -> None:
        """Border the factor with one row and one column."""
        parts = torch.nn.functional.pad(self.model.parts, (0, 1))
        self._choose(torch.cat([self.features, feature[None]]))
        term, unit = self._term, torch.zeros_like(parts[0])
        unit[:, -1] = 1
        centred = term.scores(unit, -self._means[:, feature])
        gram = self._reduced(*term.gradient(centred))[: self._count]
        cross, own = gram[:, :-1], gram[:, -1].clamp_min(0)

        ridge = self._ridge * own.maximum(self._scales[feature])
        reach = (cross[:, None] @ self._factor)[:, 0]
        pivot = (own - reach.square().sum(1)).clamp_min(0) + ridge
        column = torch.nn.functional.pad(-(self._factor @ reach[..., None]), (0, 0, 0, 1), value=1)
        zeros = self._factor.new_zeros(*self._factor.shape[:-2], 1, self._factor.shape[-1])
        bordered = torch.cat([self._factor, zeros], -2)
        self._factor = torch.cat([bordered, column * pivot.rsqrt()[:, None, None]], 2)
        self._diagonal = torch.cat([self._diagonal, own[:, None]], 1)
        self._fit(parts)

    def remove(self, position: int) -> None:
        """Reflect the feature's row of the factor into the last column, and drop both."""
        row = self._factor[:, position]
        normal = row.clone()
        normal[:, -1] += row.norm(dim=1).copysign(row[:, -1])
        normal = (normal / normal.norm(dim=1, keepdim=True))[:, None]
        reflected = self._factor - 2 * (self._factor @ normal.mT) * normal
        self._factor = without(reflected[..., :-1], position, 1)
        self._diagonal = without(self._diagonal, position, 1)
        super().remove(position)

    def removal_costs(self) -> Tensor:
        return (self.model.weight.square() * self._diagonal).sum(0) / 2

    def _fit(self, parts: Tensor) -> None:
        term, means = self._term, self._means[:, self.features]
        # From 0, the steps never enter a task's null space.
        weight = torch.zeros_like(parts[0])
        for remaining in reversed(range(REFINEMENTS + 1)):
            bias = term.null_fit.bias - (weight * means).sum(1)
            scores = term.scores(weight, bias)
            gradient = self._reduced(*term.gradient(term.loss.derivatives(scores)))
            whitened = gradient.view(self._count, -1, gradient.shape[1]) @ self._factor
            if remaining:
                weight = weight - (whitened @ self._factor.mT).view_as(weight)
        self.model = Iterate(weight[None], bias, 0, scores)
        # Half the squared Newton decrement is what the loss still lies above its least value.
        self.error = float(whitened.square().sum()) / 2 / max(term.null_fit.threshold(1), 1e-300)
        if not self.error <= self._tol:
            super()._fit(self.model.parts)

    def _reduced(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """The gradient in the weight once the bias follows it."""
        return gradient - bias_gradient[:, None] * self._means[:, self.features]


def without(tensor: Tensor, position: int, dim: int) -> Tensor:
    before, _, after = tensor.tensor_split([position, position + 1], dim)
    return torch.cat([before, after], dim)
