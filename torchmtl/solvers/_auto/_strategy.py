"""The default method, which follows the plan."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._auto._mixed_precision import float32_start
from torchmtl.solvers._auto._outer_loop import NO_PROGRESS, default_steps
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._plan import (
    compresses_rows,
    passes_before_newton,
    projects_duals,
    starts_in_float32,
    suits_blocks,
)
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._quasi_newton import quasi_newton_steps


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, named `"auto"`: it chooses from the problem's shape and from its progress.

    It solves on a growing set of features and certifies on all. A smooth loss gets proximal Newton
    steps, whose models are solved by accelerated ADMM on a Gram or kernel matrix. Where those
    matrices are costly it tries Hessian-free steps first, and where they would exceed
    `memory_limit` it does without them. A non-smooth loss gets Douglas–Rachford splitting.

    A large classification gets quasi-Newton steps on blocks of rows. Unless a problem is small, the
    iterations are in the precision of X for as long as that serves. `Solution.plan` says what ran.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> roomy = mtl.solvers.Auto(memory_limit=8 * 2**30)
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1), method=roomy).converged
        True
    """

    check_every: int = 1

    name: ClassVar[str] = "auto"

    def _objection(self, problem: Problem) -> str | None:
        return None if problem.penalty.convex else "needs a convex regularizer"

    def _prepare(self, problem: Problem) -> Problem:
        if suits_blocks(problem, self.memory_limit):
            return replace(problem, in_blocks=True, projects_duals=projects_duals(problem.term))
        if compresses_rows(problem.term, self.memory_limit):
            term = problem.term.compressed(problem.tol)
            if term is not problem.term:
                problem.record(f"rows compressed to {term.design.length}", "the Gram matrix pays")
                return replace(problem, term=term)
        return problem

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        limit, objective = self.memory_limit, problem.certify(start).objective
        if start.parts.any() and objective > problem.term.null_fit.loss:
            origin = replace(problem.origin(), n_iter=start.n_iter)
            if problem.certify(origin).objective < objective:
                problem.record("a restart from W = 0", "its objective is below that of init")
                start = origin
        if problem.in_blocks:
            passes = passes_before_newton(problem, limit)
            end = max_iter if passes is None else min(max_iter, start.n_iter + passes)
            start = yield from quasi_newton_steps(problem, start, end, limit)
            if passes is None:
                return NO_PROGRESS
            bound = problem.certifier.bound
            problem = replace(problem, in_blocks=False)
            problem.certifier.bound = bound
        elif starts_in_float32(problem, start):
            warm = float32_start(problem, start, max_iter, limit)
            if warm is not start:
                yield (start := warm)
        return (yield from default_steps(problem, start, max_iter, limit))
