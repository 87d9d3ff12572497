"""Alternating minimisation: fix the structure, solve for the weight, and update the structure."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torchmtl.regularizers import ask
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._inner_solve import relative_error, solve_inner
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._papers._iterative import Due, Iterates, IterativeMethod
from torchmtl.solvers._problem import Problem

# A stage's own error is at most this share of what the whole solve may leave.
STAGE_SHARE, STAGE_ITERATIONS = 0.1, 50_000
# Stages in a row that lower neither the objective nor the error, before the run ends.
PATIENCE = 5


@dataclass(frozen=True, kw_only=True)
class Alternating(IterativeMethod):
    """Solves a convex upper bound that touches the regularizer at W, again and again.

    It is named `"alternating"`. For `SharedSubspace` the bound fixes the subspace, which gives
    CASO, or ASO with `relaxed=False`. For `CappedL1` it is an ℓ1 penalty on the features below the
    cap, which gives multi-stage feature learning. For `MCP` and `SCAD` it is `L21` with the
    penalty's slope at each column. An iteration is one stage, which `"auto"` solves.

    Where the regularizer is not convex, the residual is the relative gap of W in its own stage: it
    is 0 at a point that no stage can improve. The stopping rules are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> capped, method = mtl.CappedL1(0.05, cap=0.5), mtl.solvers.Alternating()
        >>> fit = mtl.solve(torch.eye(3), torch.eye(3), capped, bias=False, method=method)
        >>> fit.weight.diag().round(decimals=2)
        tensor([1., 1., 1.])
    """

    check_every: int = 1

    name: ClassVar[str] = "alternating"
    _default_max_iter: ClassVar[int] = 5000

    def _objection(self, problem: Problem) -> str | None:
        like, terms = problem.term.zeros(), problem.penalty.terms
        bounded = [ask.majorize(term, like) is not None for term in terms]
        if any(bounded) and all(own or t.convex for own, t in zip(bounded, terms, strict=True)):
            return None
        return "needs a regularizer with a structure to fix, such as SharedSubspace or CappedL1"

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        convex, point = Auto(memory_limit=self.memory_limit), start
        stage, lowest, least, stale = _stage_at(problem, start.parts), math.inf, math.inf, 0
        for n_iter in itertools.count(1):
            point = solve_inner(convex, stage, point, STAGE_ITERATIONS)[0]
            stage = _stage_at(problem, point.parts)
            if due(n_iter):
                residual = None if problem.penalty.convex else relative_error(stage, point)
                yield (iterate := replace(point, n_iter=n_iter, residual=residual))
            if not self._is_check(n_iter):
                continue
            objective, error = problem.certify(iterate).objective, relative_error(problem, iterate)
            stale = 0 if objective < lowest or error < least else stale + 1
            lowest, least = min(lowest, objective), min(least, error)
            if stale >= PATIENCE:
                return "its stages make no more progress. Raise tol"


def _stage_at(problem: Problem, parts: Tensor) -> Problem:
    """The problem with each term replaced by its convex upper bound that touches it here."""
    groups = [
        [ask.majorize(term, part) or term for term in group]
        for part, group in zip(problem.term.ranks.first(parts), problem.penalty.groups, strict=True)
    ]
    return problem.inner(problem.term, Penalty(groups), STAGE_SHARE)
