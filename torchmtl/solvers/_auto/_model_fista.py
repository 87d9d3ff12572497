"""Minimising a quadratic model plus the penalty by products with X, without a Hessian.

It is FISTA in the metric of the Hessian's diagonal, which tells a rare label from a common one and
a rare word from a frequent one. The products act on the step, whose errors the next model corrects,
so float32 will do for them at any tolerance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._algorithms import Composite, Point, ProximalGradient, Scheme
from torchmtl.regularizers import ask
from torchmtl.solvers._auto._check_schedule import CheckSchedule
from torchmtl.solvers._curvature import ProductCurvature
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

SCHEME = Scheme(step="secant", momentum="greedy", decay=0.94, slack=1.3)
SWEEPS = 3
# A model of a loss that is not quadratic is left once its residual has fallen by this factor.
FORCING = 0.1


class ModelFISTA(Composite):
    """Solves the models of one problem, and keeps each output's Lipschitz estimate between them.

    The variable is the weight's parts, and its image is the model's gradient.
    """

    def __init__(self, problem: Problem, lipschitz: Tensor | None) -> None:
        self._problem, self.lipschitz = problem, lipschitz
        first, *others = problem.penalty.terms
        self._entry_prox = None if others else ask.entry_prox(first)
        self._subgradients: Tensor | None = None

    def minimize(
        self,
        start: Iterate,
        curvature: ProductCurvature,
        gradient: Tensor,
        target: float,
        budget: int,
    ) -> Iterate:
        """The model's minimiser, to a gap of `target` or a residual that has fallen enough.

        Here a weight carries its bias as a last column, in the curvature's own centring.
        """
        problem, origin = self._problem, torch.nn.functional.pad(start.parts, (0, 1))
        self._curvature, self._origin, self._gradient = curvature, _total(origin), gradient
        lipschitz = (
            curvature.first_lipschitz(gradient) if self.lipschitz is None else self.lipschitz
        )
        fista = ProximalGradient(self, self.at(origin, gradient), lipschitz, SCHEME)
        schedule, first = CheckSchedule(1.0, budget), None

        def so_far() -> Iterate:
            bias = start.bias + curvature.bias_step(_total(fista.point.x) - self._origin)
            step = Iterate(fista.point.x[..., :-1].clone(), bias, start.n_iter + schedule.count)
            return replace(step, subgradients=self._subgradients)

        while True:
            fista.advance()
            self.lipschitz = fista.lipschitz.clamp_min_(0.1)
            schedule.count += 1
            is_check = schedule.wait <= 0
            problem.report_progress(so_far)
            if first is not None and not is_check:
                continue
            length = fista.squared_step * self.lipschitz
            residual = (length * self.lipschitz).sum()
            first = residual if first is None else first
            if not is_check:
                continue
            step = so_far()
            gap = problem.certifier.estimate(step, -fista.point.image[:, :-1], curvature.scales)
            numbers = torch.stack([gap + length.sum(), residual / first])
            gap, fallen = problem.term.ranks.first(numbers).tolist()
            shortfall = gap / max(target, 1e-300)
            if not problem.term.loss.quadratic:
                shortfall = min(shortfall, fallen**0.5 / FORCING)
            if schedule.finished(shortfall):
                return step

    def at(self, x: Tensor, image: Tensor) -> Point:
        # The model's curvature along a step is ⟨Δgradient, Δweight⟩.
        return Point(x, image, image[0, 0], _total(x))

    def step(self, point: Point, lipschitz: Tensor) -> Point:
        penalty, parts, gradient = self._problem.penalty, point.x, point.image
        self._metric = self._curvature.diagonal
        metric, new = self._metric * lipschitz, torch.empty_like(parts)
        new[..., -1] = parts[..., -1] - gradient[:, -1] / metric[:, -1]
        if self._entry_prox is not None:
            own = metric[:, :-1]
            new[0, :, :-1] = self._entry_prox((parts[0, :, :-1] * own).sub_(gradient[:, :-1]), own)
        else:
            # The other proxes take at most one step for each feature.
            steps = penalty.steps(1 / metric[:, :-1].amax(0))
            metric = metric.repeat(len(steps), 1, 1)
            stacked = torch.stack([step.expand(metric.shape[2] - 1) for step in steps])
            metric[..., :-1] = 1 / stacked[:, None]
            moved, self._metric = (parts - gradient / metric)[..., :-1], metric / lipschitz
            moved, self._subgradients = penalty.prox(moved, steps, self._subgradients, SWEEPS)
            new[..., :-1] = moved if penalty.closed_form else penalty.make_feasible(moved)
        return self.at(new, self._curvature.times(_total(new) - self._origin).add_(self._gradient))

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * self._metric).mul_(second).sum((0, 2))[:, None]

    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        return (derivatives * image).sum(1, keepdim=True)


def _total(parts: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else parts.sum(0)
