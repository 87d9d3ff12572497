"""Proximal quasi-Newton steps, at one pass over the rows each."""

import math
from dataclasses import replace

import torch

from torchmtl.solvers._objective import Iterate, LossAndGradient, RowBlocks
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._quasi_newton._model import QuadraticModel

# The objective's rounding error, in units of the working dtype's.
NOISE = 4
# After so many iterations without progress, rounding errors must be in the way.
PATIENCE = 25
# One progress report in so many pays for a dual bound.
BOUND_EVERY = 4


class QuasiNewton:
    """Improves one point of one problem, and estimates the gap that a certificate would find.

    Attributes:
        error: The estimate of the gap; infinite if none was made at this point.
        stalled: Whether this precision allows no more progress.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: RowBlocks,
        start: Iterate,
        at: LossAndGradient,
        memory: float,
    ) -> None:
        self._problem, self._blocks, self._agreed = problem, blocks, problem.term.ranks.first
        self._wide, point = start.bias.dtype, Iterate(start.parts, start.bias, start.n_iter)
        self.model = QuadraticModel(problem, blocks, point.to(blocks.dtype), at, memory)
        self._value = problem.penalty.value(start.parts)
        self._objective = float(self._agreed(at.loss + self._value))
        self._damping, self._gap_per_secant = 1.0, 1.0
        self._least, self._idle, self._reports = math.inf, 0, 0
        self.error, self.stalled = math.inf, False

    @property
    def result(self) -> Iterate:
        """The point. Its dual point has the model's optimal bias, as the estimate assumes."""
        point, hessian = self._widened(), self.model.hessian
        step = hessian.by_output(self.model.gradient[:, -1] / hessian.diagonal[:, -1])
        return replace(point, dual_point=replace(point, bias=self._agreed(point.bias - step)))

    def improve(self, target: float, min_iter: int, max_iter: int) -> None:
        """Step until the estimate is at most `target`, once at least and up to `min_iter`."""
        eps = NOISE * torch.finfo(self._blocks.dtype).eps
        noise = eps * max(abs(self._objective), self._problem.term.null_fit.scale)
        is_rounded = self._blocks.dtype != self._wide
        while True:
            before, self.error = self._objective, math.inf
            secant, n_iter = self._step(noise), self.model.point.n_iter
            # An estimate costs a fifth of a step. The gap falls no faster than the secants.
            is_near = secant * self._gap_per_secant <= 2 * target
            if secant < math.inf and (is_near or self._idle > PATIENCE / 5):
                self.error = self._estimate(secant)
                self._gap_per_secant = self.error / max(secant, 1e-300)
            if self.error < 0.9 * self._least or self._objective < before - 4 * noise:
                self._least, self._idle = min(self._least, self.error), 0
            self._idle += 1
            if self.error <= target and n_iter >= min_iter:
                return
            # The gradient's rounding errors alone would cause steps with a secant of eps·noise.
            is_noise = self.error < 4 * noise or secant < 4 * eps * noise
            self.stalled = self._idle > PATIENCE or (is_rounded and is_noise)
            if self.stalled or n_iter >= max_iter:
                return
            self._problem.report_progress(self._so_far)

    def _step(self, noise: float) -> float:
        """Try a step. Return its secant ⟨step, Δgradient⟩; infinity if no solve may end here."""
        trial = (proposal := self.model.propose(self._damping)).point
        evaluation = self._blocks.evaluate(trial.weight, trial.bias)
        value = self._problem.penalty.value(trial.parts)
        objective = float(self._agreed(evaluation.loss + value))
        accept = objective <= self._objective + noise
        secant = self.model.update(proposal, evaluation, accept)
        if not accept:
            self._damping *= 2 if math.isfinite(objective) else 16
            if self._damping > 16:
                self.model.restart()
            return math.inf
        self._value, self._objective = value, objective
        self._damping = max(self._damping / 4, 1.0)
        # A shortened step lacks the prox's exact zeros and rank.
        return math.inf if proposal.shortened else abs(secant)

    def _estimate(self, secant: float) -> float:
        certifier, model = self._problem.certifier, self.model
        gap = certifier.estimate(model.point, -model.reduced, model.variances, self._value)
        # That leaves out the bias and the penalty's null space. The last step stands for those.
        rest = secant * (10.0 if certifier.has_flat_directions else 0.1)
        return max(float(self._agreed(gap)), 0.0) + rest

    def _so_far(self) -> Iterate:
        self._reports += 1
        return self._widened() if self._reports % BOUND_EVERY else self.result

    def _widened(self) -> Iterate:
        point = self.model.point.to(self._wide)
        return replace(point, parts=self._problem.penalty.make_feasible(point.parts))
