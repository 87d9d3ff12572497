"""The default method, which picks its way by the problem's size and precision."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._auto._draft import drafts_gram, solve_draft
from torchmtl.solvers._auto._large import block_steps, newton_price, suits_blocks
from torchmtl.solvers._auto._rounds import NO_PROGRESS, default_steps
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, compressed
from torchmtl.solvers._problem import Problem


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, named `"auto"`: it chooses from the problem's shape and from its progress.

    It solves on a growing set of features and certifies on all. A smooth loss gets proximal Newton
    steps, whose models are solved by accelerated ADMM on a Gram or kernel matrix. Where those
    matrices are costly it tries accelerated gradient steps first, and where they would exceed
    `memory_limit` it does without them. A loss with kinks gets Douglas–Rachford splitting.

    A large classification gets quasi-Newton steps on blocks of rows. Unless a problem is small, the
    iterations are in the precision of X for as long as that serves.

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
            return replace(problem, in_blocks=True)
        if drafts_gram(problem, self.memory_limit):
            return problem
        term = compressed(problem.term, problem.tol, self.memory_limit)
        return problem if term is problem.term else replace(problem, term=term)

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        limit = self.memory_limit
        if problem.in_blocks:
            start = yield from block_steps(problem, start, max_iter, limit)
            if newton_price(problem, limit) is None:
                return NO_PROGRESS
            problem = replace(problem, in_blocks=False)
        elif (draft := solve_draft(problem, start, max_iter, limit)) is not None:
            start = draft
            yield start
        return (yield from default_steps(problem, start, max_iter, limit))
