"""Minimising a quadratic model plus the penalty by products with a sparse X, without a Hessian.

It is FISTA in the metric of the Hessian's diagonal, which tells a rare label from a common one and
a rare word from a frequent one. The products act on the step, whose errors the next model corrects,
so float32 will do for them at any tolerance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import ask
from torchmtl.solvers._auto._check_schedule import CheckSchedule
from torchmtl.solvers._curvature import ProductCurvature
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# An output's stiffness falls by RELAX after a step, but stays MARGIN above what the step met.
RELAX, MARGIN = 0.94, 1.1
# Full momentum is stable up to 4/3 of the curvature, and restarts keep it from swinging.
STABLE = 1.3
SWEEPS = 3
# A model of a loss that is not quadratic is left once its residual has fallen by this factor.
FORCING = 0.1


class ModelDescent:
    """Solves the models of one problem, and keeps each output's curvature between them."""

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
        problem, diagonal = self._problem, curvature.diagonal
        if self.lipschitz is None:
            self.lipschitz = curvature.first_lipschitz(gradient)
        origin = torch.nn.functional.pad(start.parts, (0, 1))
        # The parts, and below them the model's gradient, which is as linear as they are.
        point = torch.cat([origin, gradient[None]])
        origin, ahead = origin.sum(0), point.clone()
        schedule, first = CheckSchedule(1.0, budget), None

        def so_far() -> Iterate:
            bias = start.bias + curvature.bias_step(point[:-1].sum(0) - origin)
            parts = point[:-1, :, :-1].clone()
            step = Iterate(parts, bias, start.n_iter + schedule.count)
            return replace(step, subgradients=self._subgradients)

        while True:
            new = torch.empty_like(point)
            metric = self._step(ahead, diagonal * self.lipschitz, new)
            torch.add(gradient, curvature.times(_total(new[:-1]) - origin), out=new[-1])
            change = new - ahead
            scaled = change[:-1] * metric
            length = (scaled * change[:-1]).sum((0, 2))
            bent = (change[-1] * _total(change[:-1])).sum(1)
            accepted = bent.sum() <= STABLE * length.sum()
            met = divide_or_zero(bent, length).nan_to_num_(16, 16, 0).clamp_max_(16)[:, None]
            factor = (MARGIN * met).maximum(torch.where(accepted, RELAX, 1.0))
            self.lipschitz = (self.lipschitz * factor).clamp_min_(0.1)

            advance = new - point
            downhill = scaled.flatten().dot(advance[:-1].flatten()) >= 0
            share, momentum = accepted.to(new.dtype), downhill.to(new.dtype)
            ahead.lerp_(new.addcmul_(advance, momentum), share)
            point.addcmul_(advance, share)
            residual = (length * self.lipschitz[:, 0]).sum()
            first = residual if first is None else first

            is_check = schedule.tick()
            problem.report_progress(so_far)
            if not is_check:
                continue
            step = so_far()
            gap = problem.certifier.estimate(step, -point[-1, :, :-1], curvature.scales)
            numbers = torch.stack([gap + length.sum(), residual / first])
            gap, fallen = problem.term.ranks.first(numbers).tolist()
            shortfall = gap / max(target, 1e-300)
            if not problem.term.loss.quadratic:
                shortfall = min(shortfall, fallen**0.5 / FORCING)
            if schedule.finished(shortfall):
                return step

    def _step(self, ahead: Tensor, metric: Tensor, new: Tensor) -> Tensor:
        """Write the parts after a proximal gradient step into `new`, and give the metric used."""
        penalty, parts, gradient = self._problem.penalty, ahead[:-1], ahead[-1]
        new[:-1, :, -1] = parts[:, :, -1] - gradient[:, -1] / metric[:, -1]
        if self._entry_prox is not None:
            own = metric[:, :-1]
            new[0, :, :-1] = self._entry_prox((parts[0, :, :-1] * own).sub_(gradient[:, :-1]), own)
            return metric[None]
        # The other proxes take at most one step for each feature.
        steps = penalty.steps(1 / metric[:, :-1].amax(0))
        metric = metric.repeat(len(steps), 1, 1)
        metric[..., :-1] = (
            1 / torch.stack([step.expand(metric.shape[2] - 1) for step in steps])[:, None]
        )
        moved = (parts - gradient / metric)[..., :-1]
        moved, self._subgradients = penalty.prox(moved, steps, self._subgradients, SWEEPS)
        new[:-1, :, :-1] = moved if penalty.closed_form else penalty.make_feasible(moved)
        return metric


def _total(parts: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else parts.sum(0)
