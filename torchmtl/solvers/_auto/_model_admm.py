"""Minimising a quadratic model plus the penalty, by ADMM on a factorised Hessian.

The Hessian is inverted exactly, so bad conditioning costs little. No iteration touches the rows.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import Anderson
from torchmtl.solvers._auto._check_schedule import CheckSchedule
from torchmtl.solvers._curvature import Curvature, OffsetCurvature
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._splitting import Consensus, ModelADMM

# Easy models are solved before Anderson acceleration would pay for its own cost.
PLAIN_STEPS = 16
# It mixes once in so many iterations.
STRIDE = 2
# The steps are adapted after each epoch: this many iterations, or this share of all so far.
SHORTEST_EPOCH, EPOCH_SHARE = 16, 0.5
RHO_RANGE = (1e-12, 1e12)
# A new rho costs a factorisation, so it has to differ by more than this factor.
RHO_BAND = 3.0


@dataclass(frozen=True)
class ModelSolution:
    """The minimiser of a model.

    Attributes:
        parts: From the proxes, so with exact zeros.
        move: The weight's step in the linear solve. The model's gradient there is nearly dual
            feasible, whatever the condition number, which makes it the better dual point. That
            would not survive the rounding of adding the step to the weight.
        subgradients: One for each term.
        n_iter: The iterations taken.
    """

    parts: Tensor
    move: Tensor
    subgradients: Tensor
    n_iter: int


class _Epoch(NamedTuple):
    """Where the iterates stood when the steps were last set, and the iteration that ends it."""

    copies: Tensor
    subgradients: Tensor
    end: float


class MatrixSolver:
    """Solves models with one Hessian, and keeps its steps and its factorisation between them.

    Attributes:
        last_error: Its estimate of the last model's gap.
    """

    def __init__(self, problem: Problem, curvature: Curvature, solves_per_factor: float) -> None:
        self._problem, self._curvature = problem, curvature
        self._consensus = Consensus.of(problem, curvature)
        self._shortest_epoch = max(SHORTEST_EPOCH, solves_per_factor)
        self._tuned, self.last_error = False, math.inf

    def minimize(
        self, start: Iterate, gradient: Tensor, bias_gradient: Tensor, target: float, budget: int
    ) -> ModelSolution:
        """Minimise ⟨gradient, Δ⟩ + ½⟨Δ, HΔ⟩ + R(start + Δ), until the model's gap is `target`."""
        gradient = self._curvature.reduce(gradient, bias_gradient)
        consensus, origin, descent = self._consensus, start.weight, -gradient
        copies = consensus.copies(start.parts)
        admm = ModelADMM(consensus, copies, self._first_subgradients(start, copies, gradient))
        schedule = CheckSchedule(target, budget)
        anderson: Anderson | None = None
        self._epoch: _Epoch | None = None

        def so_far() -> Iterate:
            moved = Iterate(consensus.parts(admm.copies), start.bias, start.n_iter + schedule.count)
            bias_step = self._curvature.bias_step(moved.weight - origin, bias_gradient)
            return replace(moved, bias=start.bias + bias_step)

        def solve(target: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            schedule.count += 1
            self._problem.report_progress(so_far)
            move = self._resolvent(descent.addcmul(target - origin, consensus.shift))
            return move + origin, (move, target)

        while True:
            image, step, (move, wanted) = admm.run(solve, schedule.wait, anderson)
            copies, subgradients, smooth = admm.copies, admm.subgradients, move + origin
            parts = consensus.corrected_parts(copies, self._curvature, smooth)
            solution = ModelSolution(parts, move, subgradients, schedule.count)
            error = self._error(solution, smooth, (smooth - wanted) * consensus.shift)
            residual = self._measure(step).square().sum()
            self.last_error, residual = torch.stack([error + residual, residual]).tolist()
            if schedule.finished(self.last_error):
                return solution

            if self._retune(copies, subgradients, schedule.count):
                admm, anderson = ModelADMM(consensus, copies, subgradients), None
            else:
                admm.move_to(image if anderson is None else anderson.review(image, residual))
            if anderson is None and schedule.count >= PLAIN_STEPS:
                anderson = Anderson(admm.point, self._measure, STRIDE)

    def _measure(self, step: Tensor) -> Tensor:
        return step * self._metric

    def _first_subgradients(self, start: Iterate, copies: Tensor, gradient: Tensor) -> Tensor:
        """Subgradients near the negative gradient. The first model takes its steps from them."""
        consensus, guess = self._consensus, start.subgradients
        if guess is None or self._problem.penalty.closed_form:
            if isinstance(self._curvature, OffsetCurvature):
                gradient = self._curvature.without_means(gradient)
            guess = consensus.split_gradient(gradient)
        first = ModelADMM(consensus, copies, guess)
        moved, subgradients = first.copies, first.subgradients
        if not self._tuned:
            consensus.set_rho(self._balanced_rho(moved, subgradients))
            # The sizes are a weaker hint than the moves that later changes go by.
            consensus.adapt_steps(moved, subgradients, power=0.5)
            consensus.set_rho(self._balanced_rho(moved, subgradients))
            self._factorize()
        return subgradients

    def _retune(self, copies: Tensor, subgradients: Tensor, count: int) -> bool:
        """Change the steps if that is due: by the sizes at the first check, then by the moves."""
        consensus, epoch = self._consensus, self._epoch
        if epoch is not None and count < epoch.end:
            return False
        length = max(self._shortest_epoch, EPOCH_SHARE * count)
        self._epoch = _Epoch(copies, subgradients, count + length)
        if epoch is not None:
            consensus.adapt_steps(copies - epoch.copies, subgradients - epoch.subgradients)
        else:
            rho = self._balanced_rho(copies, subgradients, 100.0)
            ratios = (new / old for new, old in zip(rho, consensus.rho, strict=True))
            if all(1 / RHO_BAND < ratio < RHO_BAND for ratio in ratios):
                return False
            consensus.set_rho(rho)
        self._factorize()
        return True

    def _balanced_rho(self, copies: Tensor, subgradients: Tensor, most: float = 1e6) -> list[float]:
        """The rho at which each copy and its scaled subgradient would be about equally large."""
        primal, dual = self._consensus.sizes(copies, subgradients).tolist()
        floor = 0.1 * max(primal)
        balanced = []
        for own, size, dual_size in zip(self._consensus.rho, primal, dual, strict=True):
            ratio = dual_size / max(size, floor) if floor > 0 else 1.0
            ratio = ratio or 0.01  # A term with a zero subgradient only slows the steps.
            moved = own * min(max(ratio, 1 / most), most)
            balanced.append(min(max(moved, RHO_RANGE[0]), RHO_RANGE[1]))
        return balanced

    def _factorize(self) -> None:
        self._resolvent = self._curvature.resolvent(self._consensus.shift)
        self._metric, self._tuned = self._consensus.steps.rsqrt(), True

    def _error(self, solution: ModelSolution, smooth: Tensor, neg_gradient: Tensor) -> Tensor:
        """About the model's duality gap, with the dual point of the linear solve."""
        iterate = Iterate(solution.parts, neg_gradient, subgradients=solution.subgradients)
        apart = iterate.weight - smooth
        error = (self._curvature.times(apart) * apart).sum() / 2
        return error + self._problem.certifier.estimate(
            iterate, neg_gradient, self._curvature.scales
        )
