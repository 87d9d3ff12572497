"""The alternating direction method of multipliers, in the two variants of Chen's dissertation."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._admm_runs import InnerGradientRun, LinearSolveRun
from torchmtl.solvers._papers._iterative import NEEDS_CONVEXITY, IterativeMethod, Run
from torchmtl.solvers._papers._options import check_choice, check_count, check_number
from torchmtl.solvers._plan import choose_hessian
from torchmtl.solvers._problem import Problem


@dataclass(frozen=True, kw_only=True)
class ADMM(IterativeMethod):
    """The alternating direction method of multipliers; named `"admm"`.

    It takes any loss and any convex regularizer. The result comes from the proxes, so its zeros
    and its rank are exact.

    Args:
        variant: With 2, each term of the regularizer gets a copy of the weight, and any loss but
            the squared one a copy of the scores. The weight's update is then a linear solve, with
            a Gram or kernel matrix that must fit in `memory_limit`. With 1, the last term and a
            smooth loss stay in the weight's update, which FISTA solves without any matrix.
        rho: The penalty on every constraint. None adapts it at the checks, and in variant 2 also
            scales it for each feature.
        relaxation: Over-relaxation, below 2. With 1 there is none, as in the papers.
        inner_iter: In variant 1, the FISTA steps in one update of the weight. The stopping rules
            are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> both, method = mtl.Trace(0.1) + mtl.L1(0.05), mtl.solvers.ADMM(rho=1.0)
        >>> mtl.solve(torch.eye(3), torch.eye(3), both, method=method).converged
        True
    """

    variant: Literal[1, 2] = 2
    rho: float | None = None
    relaxation: float = 1.6
    inner_iter: int = 20

    name: ClassVar[str] = "admm"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variant", self.variant, (1, 2))
        check_number("rho", self.rho, optional=True)
        check_number("relaxation", self.relaxation, at_most=1.99)
        check_count("inner_iter", self.inner_iter)

    def _objection(self, problem: Problem) -> str | None:
        return None if problem.penalty.convex else NEEDS_CONVEXITY

    def _memory(self, problem: Problem) -> float:
        return choose_hessian(problem.term, fixed=True).memory if self.variant == 2 else 0

    def _run(self, problem: Problem, start: Iterate) -> Run:
        if self.variant == 2:
            return LinearSolveRun(problem, start, self.rho, self.relaxation)
        return InnerGradientRun(problem, start, self.rho, self.relaxation, self.inner_iter)
