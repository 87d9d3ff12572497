"""Proximal quasi-Newton steps, at one pass over the rows each."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.solvers._auto._shared_model import SharedModel
from torchmtl.solvers._auto._witness import Witness, Witnesses
from torchmtl.solvers._objective import Evaluation, Iterate, RowBlocks
from torchmtl.solvers._problem import Problem

# A step is taken in full while it changes the scores by at most this much.
FULL_REACH = 0.5
# Over a step this short, the gradients at its ends give the change of the loss.
SHORT_REACH = 0.03
# The objective's rounding error, in units of the working dtype's.
NOISE = 4
# Iterations in a row without progress after which rounding errors must be in the way.
PATIENCE = 25
# One report in so many pays for a bound.
BOUND_EVERY = 4


class QuasiNewton:
    """Improves one point of one problem, and estimates the gap that a certificate would find.

    Attributes:
        error: The estimate of the gap.
        stalled: Whether this precision allows no more progress.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: RowBlocks,
        start: Iterate,
        evaluation: Evaluation,
        memory_limit: float,
    ) -> None:
        self._problem, self._blocks, self._ranks = problem, blocks, problem.term.ranks
        self._model = SharedModel(problem, blocks, start, memory_limit)
        self._point, self._evaluation = Iterate(start.parts, start.bias, start.n_iter), evaluation
        self._loss, self._objective = self._values(evaluation, problem.penalty.value(start.parts))
        self._witnesses = Witnesses(start, blocks.dtype, self._ranks)
        self._witness: Witness | None = None
        self._caution, self._reports = 1.0, 0
        self._least, self._idle = math.inf, 0
        self.error, self.stalled = math.inf, False

    @property
    def result(self) -> Iterate:
        """The point, with the witness for its certificate."""
        dual_point = self._point if self._witness is None else self._witness.point
        return replace(self._point, dual_point=dual_point)

    def improve(self, target: float, min_iter: int, max_iter: int) -> None:
        """Step until the estimate is at most `target`, once at least and up to `min_iter`."""
        noise = NOISE * torch.finfo(self._blocks.dtype).eps
        noise *= max(abs(self._objective), self._problem.term.null_fit.scale)
        narrow = self._blocks.dtype != self._point.bias.dtype
        while True:
            before = self._objective
            self._step(noise)
            if self.error < 0.9 * self._least or self._objective < before - 4 * noise:
                self._least, self._idle = min(self._least, self.error), 0
            self._idle += 1
            if self.error <= target and self._point.n_iter >= min_iter:
                return
            self.stalled = self._idle > PATIENCE or (narrow and self.error < 4 * noise)
            if self.stalled or self._point.n_iter >= max_iter:
                return
            self._problem.report_progress(self._so_far)

    def _step(self, noise: float) -> None:
        point, model = self._point, self._model
        trial, reach = model.propose(point, self._evaluation, self._caution)
        # The curvature changes by a factor of up to e^reach, which this length allows for.
        excess = 2 * (reach - FULL_REACH)
        if damped := excess > 0:
            length = math.log1p(excess) / excess
            parts, bias = point.parts.lerp(trial.parts, length), point.bias.lerp(trial.bias, length)
            trial = replace(trial, parts=parts, bias=bias)
        short = (
            reach < SHORT_REACH and self._caution == 1 and self._blocks.summary.bounded_curvature
        )
        evaluation = self._blocks.evaluate(trial.weight, trial.bias, with_loss=not short)
        if short:
            evaluation = evaluation._replace(
                loss=_trapezoid(point, trial, self._evaluation, evaluation)
            )
        value = self._problem.penalty.value(trial.parts)
        loss, objective = self._values(evaluation, value)
        bent = model.learn(point, trial, self._evaluation, evaluation)

        if not objective <= self._objective + noise:
            # The model has learnt from the failure, and is made stiffer besides.
            self._point = replace(point, n_iter=point.n_iter + 1)
            self._caution *= 2 if math.isfinite(objective) else 16
            self.error = math.inf
            if self._caution > 16:
                model.forget()
            return
        self._point, self._evaluation = replace(trial, n_iter=point.n_iter + 1), evaluation
        self._loss, self._objective = loss, objective
        self._caution = max(self._caution / 4, 1.0)
        # A shortened step lacks the prox's exact zeros and rank, so it is never the last.
        self.error = math.inf if damped else self._estimate(bent, value)
        model.moved(self._point, reach)

    def _estimate(self, bent: float, value: Tensor) -> float:
        """Renew the witness, and return the gap that it promises."""
        point, model, certifier = self._point, self._model, self._problem.certifier
        neg_gradient = model.neg_gradient(self._evaluation)
        dual_point = self._witness = self._witnesses.after(point, neg_gradient, model.subgradient)
        apart = (
            (dual_point.neg_gradient - neg_gradient) * (point.weight - dual_point.point.weight)
        ).sum().abs() / 2
        error = (
            certifier.estimate(point, dual_point.neg_gradient, model.scales.to(neg_gradient), value)
            + apart
        )
        found = float(self._ranks.first(error))
        # The estimate is blind to the bias and to free directions. The last step speaks for those.
        return max(found, 0.0) + abs(bent) * (10.0 if certifier.has_free_moves else 0.1)

    def _values(self, evaluation: Evaluation, penalty: Tensor) -> tuple[float, float]:
        objective = evaluation.loss + penalty
        loss, total = self._ranks.first(torch.stack([evaluation.loss, objective])).tolist()
        return loss, total

    def _so_far(self) -> Iterate:
        self._reports += 1
        bounded = self._reports % BOUND_EVERY == 0
        return self.result if bounded else replace(self._point, loss=self._loss)


def _trapezoid(start: Iterate, end: Iterate, before: Evaluation, after: Evaluation) -> Tensor:
    """The loss at the end of a step, exact for a quadratic."""
    by_weight = ((before.gradient + after.gradient) * (end.weight - start.weight)).sum()
    by_bias = (before.bias_gradient + after.bias_gradient).dot(end.bias - start.bias)
    return before.loss + (by_weight + by_bias) / 2
