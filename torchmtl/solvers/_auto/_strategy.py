"""The default method: working sets around the inner method that suits the shape and the loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.solvers._auto._inner import Experience, Inner, acts_kinked, distances
from torchmtl.solvers._auto._large import block_steps, newton_price, suits_blocks
from torchmtl.solvers._auto._working_set import WorkingSet
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import DataTerm, Iterate, as_stored, compressed, draft, suits_draft
from torchmtl.solvers._problem import Problem

# Rounds in a row without progress after which rounding errors must be in the way.
PATIENCE = 12
# The share of the error that a round is to leave: while the model may still change, and after.
GROWING, SETTLED = 1e-2, 1e-4
# At a kink the dual point is not unique, and so any set may prove to lack features.
UNSETTLED = 0.1
# A draft is solved to this share of the tolerance, in at most this many iterations.
DRAFT_SHARE, DRAFT_BUDGET = 0.1, 1000
NO_PROGRESS = "it makes no more progress, most likely for rounding errors. Raise tol, or rescale X"


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, named `"auto"`: it chooses from the problem's shape and from its progress.

    It solves on a growing set of features and certifies on all. A smooth loss gets proximal Newton
    steps, whose models are solved by accelerated ADMM on a Gram or kernel matrix. Where those
    matrices are costly it tries accelerated gradient steps first, and where they would exceed
    `memory_limit` it does without them. A loss with kinks gets Douglas–Rachford splitting.

    A large classification gets quasi-Newton steps in the precision of X, on blocks of rows.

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
        if _takes_draft(problem, self.memory_limit):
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
        elif _takes_draft(problem, limit) and (rough := draft(problem.term)) is not None:
            start = _solve_draft(problem, rough, start, min(max_iter, DRAFT_BUDGET), limit)
            yield start
        return (yield from default_steps(problem, start, max_iter, limit))


def _takes_draft(problem: Problem, memory_limit: float) -> bool:
    """With free directions, the certificate itself needs the Gram matrix in full precision."""
    return suits_draft(problem.term, memory_limit) and not problem.certifier.has_free_moves


def _solve_draft(
    problem: Problem, term: DataTerm, start: Iterate, max_iter: int, memory_limit: float
) -> Iterate:
    """The draft's solution as it would be stored, or the start if that is better."""

    def bare(iterate: Iterate) -> Iterate:
        return replace(iterate, scores=None, slopes=None)

    def pulse(so_far: Callable[[], Iterate] | None) -> None:
        problem.pulse(None if so_far is None else lambda: bare(so_far()))

    rough = Problem(term, problem.penalty, DRAFT_SHARE * problem.tol, pulse)
    iterate, before = bare(start), problem.certify(start)
    for iterate in default_steps(rough, bare(start), max_iter, memory_limit):
        if iterate.n_iter >= max_iter:
            break
        # The true rows will know nothing of the draft's dual point, so this check must not.
        if rough.shortfall(rough.certify(iterate)) <= 1:
            alone = replace(rough, tol=problem.tol / 2)
            if alone.shortfall(alone.certify(bare(iterate))) <= 1:
                break
    point = as_stored(problem.term, problem.penalty, bare(iterate)).point
    is_better = problem.certify(point).objective <= before.objective
    return point if is_better else replace(start, n_iter=point.n_iter)


def default_steps(problem: Problem, start: Iterate, max_iter: int, memory_limit: float) -> Steps:
    """One iterate for each round on a working set."""
    working, inner = WorkingSet(problem), None
    iterate, experience = start, Experience(acts_kinked(problem.term))
    least, lowest, stale, caution = float("inf"), float("inf"), 0, 1.0
    while stale < PATIENCE:
        certificate = problem.certify(iterate)
        error, goal = distances(problem, certificate)
        changed = working.update(iterate, certificate.pull)
        if stale and not changed and _misled(working, iterate, error):
            working.give_up()
            changed, stale, caution = True, 0, 1.0
        if changed or inner is None:
            inner = Inner(working.problem, memory_limit, experience)
        elif error > 0.9 * least:
            falling = certificate.objective < lowest - 1e-3 * error
            stale, caution = 0 if falling else stale + 1, caution / (1 if falling else 10)
        else:
            stale = 0
        least, lowest = min(least, error), min(lowest, certificate.objective)

        share = SETTLED if working.complete and problem.term.loss.quadratic else GROWING
        if experience.kinked and working.features is not None:
            share = UNSETTLED
        target = caution * max(share * error, 0.5 * min(goal, error))
        begin = working.restrict(replace(iterate, scores=certificate.scores))
        iterate = working.expand(inner.improve(begin, error, target, max_iter))
        yield iterate
    return NO_PROGRESS


def _misled(working: WorkingSet, iterate: Iterate, error: float) -> bool:
    """Whether the error lies outside the set, though no feature there has a score to show it.

    Each term of a sum scores the whole pull, and so may excuse a feature that they cannot hold.
    """
    if working.features is None:
        return False
    within = working.problem.certify(working.restrict(iterate))
    return distances(working.problem, within)[0] < 0.1 * error
