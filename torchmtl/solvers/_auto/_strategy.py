"""The default method: working sets around the inner method that suits the shape and the loss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._auto._gradient_steps import accelerated_steps
from torchmtl.solvers._auto._kink_splitting import PrimalDual, Tuning
from torchmtl.solvers._auto._newton import Newton
from torchmtl.solvers._auto._working_set import WorkingSet
from torchmtl.solvers._certificate import Certificate
from torchmtl.solvers._curvature import plan_curvature, step_cost
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, compressed
from torchmtl.solvers._problem import Problem

# Rounds in a row without progress after which rounding errors must be in the way.
PATIENCE = 12
# Newton's method starts at once if all its Hessians cost less than this many gradient steps.
CHEAP = 80
# About how many Hessians a loss takes that is not quadratic.
HESSIANS = 4
CHECK_EVERY = 10
# The most iterations between two certificates on all features.
ROUND = 2000
# The share of the error that a round is to leave: while the model may still change, and after.
GROWING, SETTLED = 1e-2, 1e-4


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, named `"auto"`: it chooses from the problem's shape and from its progress.

    It solves on a growing set of features and certifies on all. A smooth loss gets proximal Newton
    steps, whose models are solved by accelerated ADMM on a Gram or kernel matrix. Where those
    matrices are costly it tries accelerated gradient steps first, and where they would exceed
    `memory_limit` it does without them. A loss with kinks gets Douglas–Rachford splitting.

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
        term = compressed(problem.term, problem.tol, self.memory_limit)
        return problem if term is problem.term else replace(problem, term=term)

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        return default_steps(problem, start, max_iter, self.memory_limit)


def default_steps(problem: Problem, start: Iterate, max_iter: int, memory_limit: float) -> Steps:
    """One iterate for each round on a working set."""
    working, inner = WorkingSet(problem), None
    iterate = start
    least, lowest, stale, caution = float("inf"), float("inf"), 0, 1.0
    while stale < PATIENCE:
        certificate = problem.certify(iterate)
        error, goal = _error(problem, certificate)
        if working.update(iterate, certificate.pull) or inner is None:
            inner = _Inner(working.problem, memory_limit, inner)
        elif error > 0.9 * least:
            falling = certificate.objective < lowest - 1e-3 * error
            stale, caution = 0 if falling else stale + 1, caution / (1 if falling else 10)
        else:
            stale = 0
        least, lowest = min(least, error), min(lowest, certificate.objective)

        share = SETTLED if working.complete and problem.term.loss.quadratic else GROWING
        target = caution * max(share * error, 0.5 * min(goal, error))
        begin = working.restrict(replace(iterate, scores=certificate.scores))
        iterate = working.expand(inner.improve(begin, error, target, max_iter))
        yield iterate
    return "it makes no more progress, most likely for rounding errors. Raise tol, or rescale X"


class _Inner:
    """Improves iterates on one working set."""

    def __init__(self, problem: Problem, memory_limit: float, previous: "_Inner | None") -> None:
        self._problem, term = problem, problem.term
        self._plan = plan_curvature(term, fixed=term.loss.quadratic)
        self._memory_limit, self._step_cost = memory_limit, step_cost(term)
        self._spent: float = previous._spent if previous else 0.0
        self._tuning: Tuning | None = previous._tuning if previous else None
        self._damping = previous._newton.damping if previous and previous._newton else 1.0
        self._newton: Newton | None = None
        self._steps: Iterator[Iterate] | None = None

    def improve(self, start: Iterate, error: float, target: float, max_iter: int) -> Iterate:
        """An iterate whose error on this set is about `target`, or else one Newton step."""
        problem = self._problem
        if self._newton_is_due():
            self._newton = self._newton or Newton(problem, self._plan, self._damping)
            return self._newton.improve(start, error, target, max_iter)
        self._steps = self._steps or self._checked_steps(start, max_iter)
        for iterate in self._steps:
            spent = iterate.n_iter >= min(max_iter, start.n_iter + ROUND)
            if (
                spent
                or self._newton_is_due()
                or _error(problem, problem.certify(iterate))[0] <= target
            ):
                break
        return iterate

    def _newton_is_due(self) -> bool:
        """Gradient steps get as much work as the Hessians would take, and then hand over."""
        loss = self._problem.term.loss
        price = self._plan.cost * (1 if loss.quadratic else HESSIANS)
        fits = self._plan.memory <= self._memory_limit
        return loss.smooth and fits and price <= max(CHEAP * self._step_cost, self._spent)

    def _checked_steps(self, start: Iterate, max_iter: int) -> Iterator[Iterate]:
        problem, term = self._problem, self._problem.term
        if not term.loss.smooth:
            self._tuning = self._tuning or Tuning.guess(term)
            yield from PrimalDual(problem, self._tuning, self._memory_limit).steps(start, max_iter)
        for iterate in accelerated_steps(problem, start, term.loss.slopes):
            self._spent += self._step_cost
            if (iterate.n_iter - start.n_iter) % CHECK_EVERY == 0 or iterate.n_iter == max_iter:
                yield iterate


def _error(problem: Problem, certificate: Certificate) -> tuple[float, float]:
    """The distance from the optimum and the distance asked for, in the objective's units."""
    if certificate.gap is not None:
        return certificate.gap, problem.threshold
    scale = problem.term.null_fit.unit
    return certificate.residual**2 * scale, problem.tol**2 * scale
