"""Alternating minimisation: fix the structure, solve for the weight, and update the structure."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torchmtl.regularizers import ask
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._papers._inner_solve import relative_error, solve_stage
from torchmtl.solvers._papers._iterative import IterativeMethod, Run
from torchmtl.solvers._problem import Problem

# A stage's own error is at most this share of what the whole solve may leave.
STAGE_SHARE = 0.1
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

    def _run(self, problem: Problem, start: Iterate) -> Run:
        return _Stages(problem, start, self.memory_limit)


class _Stages(Run):
    def __init__(self, problem: Problem, start: Iterate, memory_limit: float) -> None:
        self._problem, self._memory_limit = problem, memory_limit
        self._latest, self._stage = start, self._stage_at(start.parts)
        self._lowest, self._least, self._stale = float("inf"), float("inf"), 0

    def advance(self) -> None:
        self._latest = solve_stage(self._stage, self._latest, self._memory_limit)
        self._stage = self._stage_at(self._latest.parts)

    def iterate(self, n_iter: int) -> Iterate:
        convex = self._problem.penalty.convex
        residual = None if convex else relative_error(self._stage, self._latest)
        return replace(self._latest, n_iter=n_iter, residual=residual)

    def review(self, iterate: Iterate) -> str | None:
        objective = self._problem.certify(iterate).objective
        error = relative_error(self._problem, iterate)
        self._stale = 0 if objective < self._lowest or error < self._least else self._stale + 1
        self._lowest, self._least = min(self._lowest, objective), min(self._least, error)
        return "its stages make no more progress. Raise tol" if self._stale >= PATIENCE else None

    def _stage_at(self, parts: Tensor) -> Problem:
        problem = self._problem
        parts = problem.term.ranks.first(parts)
        groups = [
            [ask.majorize(term, part) or term for term in group]
            for part, group in zip(parts, problem.penalty.groups, strict=True)
        ]
        return problem.inner(problem.term, Penalty(groups), STAGE_SHARE)
