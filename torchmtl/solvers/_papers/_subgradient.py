"""Subgradient steps on the loss, each followed by the regularizer's prox."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._iterative import Due, Iterates, IterativeMethod
from torchmtl.solvers._papers._options import number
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

    step: float | None = number(None)

    name: ClassVar[str] = "subgradient"

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        primal = Primal(problem.term, problem.penalty)
        if self.step is None:
            lipschitz = primal.top_eigenvalue() * typical_curvature(problem.term) / 2
        else:
            lipschitz = start.bias.new_tensor(1 / self.step)
        point = primal.point(start)
        derivatives = point.derivatives
        for n_iter in itertools.count(1):
            point = primal.step(point, lipschitz * math.sqrt(n_iter))
            # At a kink the derivatives keep jumping, and only their average nears the dual optimum.
            share = 1.0 if problem.term.loss.smooth else (RECENCY + 1) / (RECENCY + n_iter)
            derivatives = derivatives.lerp(point.derivatives, share)
            if due(n_iter):
                yield replace(primal.iterate(point, n_iter), derivatives=derivatives)
