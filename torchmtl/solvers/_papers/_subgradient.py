"""Subgradient steps on the loss, each followed by the regularizer's prox."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._iterative import NEEDS_CONVEXITY, IterativeMethod, Run
from torchmtl.solvers._papers._options import check_number
from torchmtl.solvers._papers._scales import typical_curvature
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem

# The dual point averages the derivatives, giving iteration t a weight of about t to this power.
RECENCY = 3


@dataclass(frozen=True, kw_only=True)
class Subgradient(IterativeMethod):
    """W ← prox(W − h·g, h), with a subgradient g of the loss and h = step/√t; `"subgradient"`.

    Under a penalty this is FOLOS, and under a constraint the projected subgradient method. It is
    a baseline: with the hinge loss the error falls as 1/√t, so ask for a loose `tol`.

    Args:
        step: The first step's length. None takes it from X and the loss at W = 0. The stopping
            rules are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> method = mtl.solvers.Subgradient(step=1.0)
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1), method=method).converged
        True
    """

    step: float | None = None

    name: ClassVar[str] = "subgradient"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("step", self.step, optional=True)

    def _objection(self, problem: Problem) -> str | None:
        return None if problem.penalty.convex else NEEDS_CONVEXITY

    def _run(self, problem: Problem, start: Iterate) -> Run:
        return _DiminishingSteps(problem, start, self.step)


class _DiminishingSteps(Run):
    def __init__(self, problem: Problem, start: Iterate, step: float | None) -> None:
        self._smooth = problem.term.loss.smooth
        self._primal = primal = Primal(problem.term, problem.penalty)
        self._point = primal.point(start)
        self._derivatives, self._count = self._point.derivatives, 0
        if step is None:
            self._lipschitz = primal.top_eigenvalue() * typical_curvature(problem.term) / 2
        else:
            self._lipschitz = start.bias.new_tensor(1 / step)

    def advance(self) -> None:
        self._count += 1
        self._point = self._primal.step(self._point, self._lipschitz * math.sqrt(self._count))
        # At a kink the derivatives keep jumping, and only their average nears the dual solution.
        share = 1.0 if self._smooth else (RECENCY + 1) / (RECENCY + self._count)
        self._derivatives = self._derivatives.lerp(self._point.derivatives, share)

    def iterate(self, n_iter: int) -> Iterate:
        return replace(self._primal.iterate(self._point, n_iter), derivatives=self._derivatives)
