"""Proximal Newton steps for a smooth loss. For the squared loss, one step can be enough."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import backtrack
from torchmtl.solvers._auto._column_newton import MOST_STEPS, ColumnNewton
from torchmtl.solvers._auto._model_admm import MatrixSolver
from torchmtl.solvers._auto._model_fista import ModelFISTA
from torchmtl.solvers._curvature import (
    ProductCurvature,
    fixed_curvature,
    local_curvature,
)
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._plan import (
    COLUMN_ROUNDS,
    Hessian,
    column_problem,
    large_means,
    product_dtype,
)
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._splitting import corrected_duals

# How far a fully damped step may move a logit on account of its own label.
LOGIT_REACH = 10
# Below this share of the loss at W = 0, a model's gap is noise, and chasing it is in vain.
FINEST_IN_FLOAT32 = 2e-6


@dataclass
class NewtonState:
    """What Newton steps keep from one working set to the next.

    Attributes:
        damping: From 0 to 1, how much curvature the model adds where the loss has none.
        lipschitz: For each output, how many times its Hessian exceeds the diagonal.
    """

    damping: float = 1.0
    lipschitz: Tensor | None = None


class LocalModel(NamedTuple):
    """The loss to second order. `hessian_weights` is None where its curvature is 1."""

    derivatives: Tensor
    hessian_weights: Tensor | None
    gradient: Tensor
    bias_gradient: Tensor


class Newton(ABC):
    """Improves iterates of one problem by one damped Newton step at a time."""

    def __init__(self, problem: Problem, state: NewtonState) -> None:
        self._problem, self._state = problem, state

    def improve(self, start: Iterate, error: float, target: float, max_iter: int) -> Iterate:
        """Step to the minimiser of the model at `start`, found to a gap of `target`."""
        term, loss = self._problem.term, self._problem.term.loss
        assert start.scores is not None
        derivatives, hessian_weights = loss.derivatives(start.scores), None
        if not loss.quadratic:
            hessian_weights = self._damped_curvature(start.scores, derivatives)
        model = LocalModel(derivatives, hessian_weights, *term.gradient(derivatives))
        step = self._minimize(start, model, error, target, max_iter - start.n_iter)
        if loss.quadratic:
            return step
        slope = (model.gradient * (step.weight - start.weight)).sum()
        return self._backtrack(start, step, slope + model.bias_gradient.dot(step.bias - start.bias))

    def _damped_curvature(self, scores: Tensor, derivatives: Tensor) -> Tensor:
        term, damping, sizes = self._problem.term, self._state.damping, derivatives.abs()
        curvature = term.loss.curvature(scores, damping)
        # A floor keeps the model bounded where the loss is nearly linear.
        curvature = curvature.maximum(1e-6 * sizes.clamp_max(1) * (curvature < 1e-12))
        if not any(block.loss.classifies for block in term.loss.blocks):
            return curvature
        # A saturated logit has no curvature. On the wrong side it may move by LOGIT_REACH, and on
        # the right side by about its margin, which is −log(curvature), before its loss changes.
        means = term.design.output_sums(term.loss.weights * sizes) / term.output_weights
        margins = curvature.clamp_min(1e-30).log_()
        least = term.design.per_tile(means.nan_to_num_(0)) / margins.square_().add_(1)
        least = least.maximum(sizes / LOGIT_REACH).mul_(damping)
        return curvature.maximum(least * term.design.per_tile(term.null_fit.classifies))

    @abstractmethod
    def _minimize(
        self, start: Iterate, model: LocalModel, error: float, target: float, budget: int
    ) -> Iterate:
        """The model's minimiser, with its scores."""

    def _backtrack(self, start: Iterate, step: Iterate, slope: Tensor) -> Iterate:
        """Halve the step until the objective falls."""
        term, penalty = self._problem.term, self._problem.penalty
        assert start.scores is not None
        assert step.scores is not None
        start_penalty = penalty.value(start.parts)
        before = term.loss.value(start.scores) + start_penalty
        promised = (slope + penalty.value(step.parts) - start_penalty).clamp_max(0)
        rounding = 64 * torch.finfo(before.dtype).eps * before.abs()

        def evaluate(length: float) -> tuple[Iterate, float]:
            trial = step if length == 1 else _between(start, step, length)
            assert trial.scores is not None
            after = term.loss.value(trial.scores) + penalty.value(trial.parts)
            return trial, float(term.ranks.first(after - before - rounding))

        found = backtrack(evaluate, 0.0, float(term.ranks.first(promised)))
        damping = self._state.damping * (1 / 4 if found and found[1] == 1 else 4)
        self._state.damping = min(max(damping, 1e-6), 1)
        if found is None:
            return replace(step, parts=start.parts, bias=start.bias, scores=start.scores)
        return found[0]


def _between(start: Iterate, end: Iterate, length: float) -> Iterate:
    assert start.scores is not None
    assert end.scores is not None
    parts, bias = start.parts.lerp(end.parts, length), start.bias.lerp(end.bias, length)
    scores = start.scores.lerp(end.scores, length)
    return replace(end, parts=parts, bias=bias, scores=scores, derivatives=None)


class MatrixNewton(Newton):
    """Factorises each Hessian, and so is indifferent to its condition."""

    def __init__(self, problem: Problem, state: NewtonState, hessian: Hessian, reason: str) -> None:
        super().__init__(problem, state)
        self._hessian, self._reason, self._rounds = hessian, reason, 0
        self._solver: MatrixSolver | None = None
        self._columns: ColumnNewton | None = None
        self._means = None if hessian.form == "coupled" else large_means(problem)
        if problem.term.loss.quadratic:
            self._curvature = fixed_curvature(problem.term, hessian.form, self._means)
            if (columns := column_problem(problem, self._curvature)) is not None:
                self._columns = ColumnNewton(*columns, problem.term.null_fit.scale)

    def _minimize(
        self, start: Iterate, model: LocalModel, error: float, target: float, budget: int
    ) -> Iterate:
        term, (derivatives, hessian_weights, gradient, bias_gradient) = self._problem.term, model
        if budget > MOST_STEPS and (quick := self._by_columns(start, model, target)) is not None:
            return quick
        hessian, problem = self._hessian, self._problem
        if hessian_weights is not None:
            self._curvature = local_curvature(
                term, hessian.form, self._means, hessian_weights, derivatives
            )
        if hessian_weights is not None or self._solver is None:
            self._solver = MatrixSolver(problem, self._curvature, hessian.solves_per_factor)
            stage = f"proximal Newton with ADMM on {hessian.matrices} in {problem.precision}"
            problem.record(stage, self._reason)
        # The model may underestimate its gap; the last certificate tells by how much.
        if 0 < self._solver.last_error < error:
            target *= max(self._solver.last_error / error, 1e-4)
        if gradient.dtype == torch.float32:
            target = max(target, FINEST_IN_FLOAT32 * term.null_fit.unit)
        found = self._solver.minimize(start, gradient, bias_gradient, target, budget)

        step = Iterate(found.parts, start.bias, start.n_iter + found.n_iter)
        bias = start.bias + self._curvature.bias_step(step.weight - start.weight, bias_gradient)
        change = term.scores(found.move, self._curvature.bias_step(found.move, bias_gradient))
        if hessian_weights is not None:
            change = term.loss.hessian_times(derivatives, hessian_weights, change)
        dual = corrected_duals(
            problem, self._curvature, change.add_(derivatives), found.subgradients
        )
        scores = term.scores(step.weight, bias)
        return Iterate(step.parts, bias, step.n_iter, scores, dual, found.subgradients)

    def _by_columns(self, start: Iterate, model: LocalModel, target: float) -> Iterate | None:
        """The minimiser by Newton's method on the columns' norms, where that serves."""
        self._rounds += 1
        if self._columns is None or self._rounds > COLUMN_ROUNDS:
            return None
        gradient = self._curvature.reduce(model.gradient, model.bias_gradient)
        # One more step costs less than one more round.
        target = min(target, self._problem.threshold / 2)
        if (found := self._columns.minimize(start.weight.T, gradient.T, target)) is None:
            return None
        self._problem.record(
            f"Newton on the column norms in {self._problem.precision}", self._reason
        )
        weight = found[0].T.contiguous()
        bias = start.bias + self._curvature.bias_step(weight - start.weight, model.bias_gradient)
        scores = self._problem.term.scores(weight, bias)
        return Iterate(weight[None], bias, start.n_iter + found[1], scores)


class ProductNewton(Newton):
    """Knows the Hessian only by its products, each of which is two products with X."""

    def __init__(self, problem: Problem, state: NewtonState) -> None:
        super().__init__(problem, state)
        self._dtype = product_dtype(problem.term)
        self._solver = ModelFISTA(problem, state.lipschitz)
        self._curvature: ProductCurvature | None = None

    def _minimize(
        self, start: Iterate, model: LocalModel, error: float, target: float, budget: int
    ) -> Iterate:
        term, (derivatives, weights, *_) = self._problem.term, model
        if self._curvature is None or weights is not None:
            weights = torch.ones_like(derivatives) if weights is None else weights
            self._curvature = ProductCurvature(
                term, self._dtype, weights, derivatives, self._state.damping**0.5
            )
        gradient = self._curvature.of_gradient(model.gradient, model.bias_gradient)
        step = self._solver.minimize(start, self._curvature, gradient, target, budget)
        self._state.lipschitz = self._solver.lipschitz
        return replace(step, scores=term.scores(step.weight, step.bias))
