"""Proximal Newton steps for a smooth loss. For the squared loss, one step can be enough."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.solvers._auto._model_splitting import QuadraticSolver
from torchmtl.solvers._curvature import Plan, fixed_curvature, local_curvature
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# The share of the decrease that the linear model promises which a step must deliver.
SUFFICIENT_DECREASE = 1e-4
HALVINGS = 60
# The most iterations for one model. The next model starts where this one ended.
MODEL_BUDGET = 2000


class Newton:
    """Improves iterates of one problem by one damped Newton step at a time."""

    def __init__(self, problem: Problem, plan: Plan, damping: float = 1.0) -> None:
        self._problem, self._plan = problem, plan
        self.damping = damping
        if problem.term.loss.quadratic:
            self._curvature = fixed_curvature(problem.term, plan)
            self._solver = QuadraticSolver(problem, self._curvature, plan.refactoring)

    def improve(self, start: Iterate, error: float, target: float, max_iter: int) -> Iterate:
        """Step to the minimiser of the model at `start`, found to a gap of `target`."""
        term, loss = self._problem.term, self._problem.term.loss
        origin, scores = start.weight, start.scores
        assert scores is not None
        slopes = loss.slopes(scores)
        gradient, bias_gradient = term.gradient(slopes)
        if not loss.quadratic:
            bending = loss.curvature(scores, self.damping)
            # A floor keeps the model bounded where the loss is nearly linear.
            bending = bending.maximum(1e-6 * slopes.abs().clamp_max(1) * (bending < 1e-12))
            self._curvature = local_curvature(term, self._plan, bending, slopes)
            self._solver = QuadraticSolver(self._problem, self._curvature, self._plan.refactoring)
        curvature = self._curvature
        # The model may underestimate its gap; the last certificate tells by how much.
        if 0 < self._solver.last_error < error:
            target *= max(self._solver.last_error / error, 1e-4)

        budget = min(max_iter - start.n_iter, MODEL_BUDGET)
        model = self._solver.minimize(start, gradient, bias_gradient, target, budget)
        step = Iterate(model.parts, start.bias, start.n_iter + model.n_iter)
        bias = start.bias + curvature.bias_step(step.weight - origin, bias_gradient)
        step = replace(step, bias=bias, scores=term.scores(step.weight, bias))

        smooth = model.smooth - origin
        change = term.scores(smooth, curvature.bias_step(smooth, bias_gradient))
        dual = (change if loss.quadratic else loss.bend(slopes, bending, change)).add_(slopes)
        step = replace(step, slopes=dual, subgradients=model.subgradients)
        if loss.quadratic:
            return step
        slope = (gradient * (step.weight - origin)).sum() + bias_gradient.dot(bias - start.bias)
        return self._backtrack(start, step, slope)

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
                self.damping = (
                    max(self.damping / 4, 1e-6) if length == 1 else min(self.damping * 4, 1)
                )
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
            start, n_iter=step.n_iter, slopes=step.slopes, subgradients=step.subgradients
        )
