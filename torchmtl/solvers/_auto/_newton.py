"""Proximal Newton steps for a smooth loss. For the squared loss, one step can be enough."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.regularizers import ask
from torchmtl.solvers._auto._column_newton import MOST_STEPS, ColumnNewton
from torchmtl.solvers._auto._model_descent import ModelDescent
from torchmtl.solvers._auto._model_splitting import QuadraticSolver
from torchmtl.solvers._curvature import (
    Curvature,
    GramCurvature,
    Plan,
    ProductCurvature,
    SparseRows,
    fixed_curvature,
    local_curvature,
)
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# The share of the decrease that the linear model promises which a step must deliver.
SUFFICIENT_DECREASE = 1e-4
HALVINGS = 60
# How far a fully damped step may move a logit on account of its own label.
LOGIT_REACH = 10
COLUMN_ROUNDS = 3
# Below this share of the loss at W = 0, a model's gap is noise, and chasing it is in vain.
FINEST_IN_FLOAT32 = 2e-6


@dataclass
class Lessons:
    """What Newton steps learn, which outlives a working set.

    Attributes:
        damping: The share of the curvature that a loss lends where it has none.
        stiffness: For each output, how many times its Hessian exceeds the diagonal.
    """

    damping: float = 1.0
    lipschitz: Tensor | None = None


class Model(NamedTuple):
    """The loss to second order. `hessian_weights` is None where its curvature is 1."""

    derivatives: Tensor
    hessian_weights: Tensor | None
    gradient: Tensor
    bias_gradient: Tensor


class Newton(ABC):
    """Improves iterates of one problem by one damped Newton step at a time."""

    def __init__(self, problem: Problem, lessons: Lessons) -> None:
        self._problem, self._lessons = problem, lessons

    def improve(self, start: Iterate, error: float, target: float, max_iter: int) -> Iterate:
        """Step to the minimiser of the model at `start`, found to a gap of `target`."""
        term, loss = self._problem.term, self._problem.term.loss
        assert start.scores is not None
        derivatives, hessian_weights = loss.derivatives(start.scores), None
        if not loss.quadratic:
            hessian_weights = loss.curvature(start.scores, self._lessons.damping)
            # A floor keeps the model bounded where the loss is nearly linear.
            hessian_weights = hessian_weights.maximum(
                1e-6 * derivatives.abs().clamp_max(1) * (hessian_weights < 1e-12)
            )
            # A logit that is saturated on the wrong side has a slope, and all but no curvature.
            wrong = loss.map(lambda block, u: u.abs() * block.classifies, derivatives)
            hessian_weights = hessian_weights.maximum(wrong * (self._lessons.damping / LOGIT_REACH))
        model = Model(derivatives, hessian_weights, *term.gradient(derivatives))
        step = self._minimize(start, model, error, target, max_iter - start.n_iter)
        if loss.quadratic:
            return step
        slope = (model.gradient * (step.weight - start.weight)).sum()
        return self._backtrack(start, step, slope + model.bias_gradient.dot(step.bias - start.bias))

    @abstractmethod
    def _minimize(
        self, start: Iterate, model: Model, error: float, target: float, budget: int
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

        trial, length = step, 1.0
        for _ in range(HALVINGS):
            assert trial.scores is not None
            after = term.loss.value(trial.scores) + penalty.value(trial.parts)
            excess = after - before - SUFFICIENT_DECREASE * length * promised - rounding
            if term.ranks.first(excess) <= 0:
                damping = self._lessons.damping * (1 / 4 if length == 1 else 4)
                self._lessons.damping = min(max(damping, 1e-6), 1)
                return trial
            length /= 2
            trial = Iterate(
                start.parts.lerp(step.parts, length),
                start.bias.lerp(step.bias, length),
                step.n_iter,
                start.scores.lerp(step.scores, length),
                subgradients=step.subgradients,
            )
        return replace(
            start, n_iter=step.n_iter, derivatives=step.derivatives, subgradients=step.subgradients
        )


class MatrixNewton(Newton):
    """Factorises each Hessian, and so is indifferent to its condition."""

    def __init__(self, problem: Problem, lessons: Lessons, plan: Plan) -> None:
        super().__init__(problem, lessons)
        self._plan, self._rounds = plan, 0
        self._solver: QuadraticSolver | None = None
        self._columns: ColumnNewton | None = None
        if problem.term.loss.quadratic:
            self._curvature = fixed_curvature(problem.term, plan)
            self._columns = _column_newton(problem, self._curvature)

    def _minimize(
        self, start: Iterate, model: Model, error: float, target: float, budget: int
    ) -> Iterate:
        term, (derivatives, hessian_weights, gradient, bias_gradient) = self._problem.term, model
        if budget > MOST_STEPS and (quick := self._by_columns(start, model, target)) is not None:
            return quick
        if hessian_weights is not None:
            self._curvature, self._solver = (
                local_curvature(term, self._plan, hessian_weights, derivatives),
                None,
            )
        if self._solver is None:
            self._solver = QuadraticSolver(self._problem, self._curvature, self._plan.refactoring)
        # The model may underestimate its gap; the last certificate tells by how much.
        if 0 < self._solver.last_error < error:
            target *= max(self._solver.last_error / error, 1e-4)
        if gradient.dtype == torch.float32:
            target = max(target, FINEST_IN_FLOAT32 * term.null_fit.unit)
        found = self._solver.minimize(start, gradient, bias_gradient, target, budget)

        step = Iterate(found.parts, start.bias, start.n_iter + found.n_iter)
        bias = start.bias + self._curvature.bias_step(step.weight - start.weight, bias_gradient)
        change = term.scores(found.move, self._curvature.bias_step(found.move, bias_gradient))
        dual = (
            change
            if hessian_weights is None
            else term.loss.bend(derivatives, hessian_weights, change)
        )
        scores = term.scores(step.weight, bias)
        return Iterate(
            step.parts, bias, step.n_iter, scores, dual.add_(derivatives), found.subgradients
        )

    def _by_columns(self, start: Iterate, model: Model, target: float) -> Iterate | None:
        """The minimiser by Newton's method on the columns' norms, where that serves."""
        # An error that outlasts several rounds is rounding, which the splitting's dual evades.
        self._rounds += 1
        if self._columns is None or self._rounds > COLUMN_ROUNDS:
            return None
        gradient = self._curvature.reduce(model.gradient, model.bias_gradient)
        # One more step costs less than one more round.
        target = min(target, self._problem.threshold / 2)
        if (found := self._columns.minimize(start.weight.T, gradient.T, target)) is None:
            return None
        weight = found[0].T.contiguous()
        bias = start.bias + self._curvature.bias_step(weight - start.weight, model.bias_gradient)
        scores = self._problem.term.scores(weight, bias)
        return Iterate(weight[None], bias, start.n_iter + found[1], scores)


def _column_newton(problem: Problem, curvature: Curvature) -> ColumnNewton | None:
    first, *others = problem.penalty.terms
    gram = curvature.shared if isinstance(curvature, GramCurvature) else None
    norms = None if others or problem.certifier.free_space.blocks else ask.column_norms(first)
    if gram is None or norms is None:
        return None
    strengths, ridge = norms
    return ColumnNewton(
        gram, gram.new_ones(len(gram)) * strengths, ridge, problem.term.null_fit.scale
    )


class ProductNewton(Newton):
    """For a sparse X, whose products cost far less than a Hessian."""

    def __init__(self, problem: Problem, lessons: Lessons) -> None:
        super().__init__(problem, lessons)
        self._rows = SparseRows(problem.term)
        self._solver = ModelDescent(problem, lessons.lipschitz)
        self._curvature: ProductCurvature | None = None

    def _minimize(
        self, start: Iterate, model: Model, error: float, target: float, budget: int
    ) -> Iterate:
        if self._curvature is None or model.hessian_weights is not None:
            hessian_weights = (
                torch.ones_like(model.derivatives)
                if model.hessian_weights is None
                else model.hessian_weights
            )
            damping = self._lessons.damping**0.5
            self._curvature = ProductCurvature(
                self._rows, hessian_weights, model.derivatives, damping
            )
        gradient = self._curvature.pack(model.gradient, model.bias_gradient)
        step = self._solver.minimize(start, self._curvature, gradient, target, budget)
        self._lessons.lipschitz = self._solver.lipschitz
        return replace(step, scores=self._problem.term.scores(step.weight, step.bias))
