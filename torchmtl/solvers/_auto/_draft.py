"""A solve in the precision of X. It gives a point, which only the true problem can certify."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchmtl.solvers._auto._rounds import Patience, default_steps
from torchmtl.solvers._objective import Iterate, as_stored, roughly_compressed, suits_rough_gram
from torchmtl.solvers._problem import Problem

# With fewer multiplications than this for its scores, a solve waits on calls and not on arithmetic.
SMALL = 2e6
# A draft is solved to this share of the tolerance, and no further than float32 can tell.
SHARE, FINEST = 0.8, 1e-5
# One on other rows hands over no dual point, so it goes further.
SHARE_ON_FEW_ROWS = 0.1
# It hands over soon once it stalls, and may take this share of `max_iter`.
PATIENCE, BUDGET = Patience(rounds=1, length=300, fall=0.6, gain=0.03), 0.5
# The losses at W = 0 whose squares float32 still holds.
RANGE = 1e-12, 1e12


def drafts_gram(problem: Problem, memory_limit: float) -> bool:
    """With free directions, the certificate itself needs the Gram matrix in full precision."""
    return suits_rough_gram(problem.term, memory_limit) and not problem.certifier.has_free_moves


def solve_draft(
    problem: Problem, start: Iterate, max_iter: int, memory_limit: float
) -> Iterate | None:
    """The draft's solution as it would be stored, or the start if that is better.

    None where X is as wide as the certificate, or a draft would be of no use.
    """
    term, wide = problem.term, start.bias.dtype
    before, null, budget = problem.certify(start), term.null_fit, int(max_iter * BUDGET)
    if term.dataset.dtype == wide or not budget or (before.gap or 0) <= null.threshold(FINEST):
        return None
    if drafts_gram(problem, memory_limit):
        term = roughly_compressed(term) or term
    same_rows = term is problem.term
    in_range = RANGE[0] < null.scale < RANGE[1]
    if term.product_cost >= SMALL and in_range and problem.working_dtype != wide:
        term = term.narrowed
    if term is problem.term:
        return None

    def for_problem(iterate: Iterate) -> Iterate:
        return replace(iterate, derivatives=iterate.derivatives if same_rows else None).to(wide)

    def report_progress(so_far: Callable[[], Iterate] | None) -> None:
        problem.report_progress(None if so_far is None else lambda: for_problem(so_far()))

    tol = max((SHARE if same_rows else SHARE_ON_FEW_ROWS) * problem.tol, FINEST)
    rough = replace(problem, term=term, tol=tol, report_progress=report_progress)
    iterate = replace(start, derivatives=None).to(term.task_weights.dtype)
    try:
        for iterate in default_steps(rough, iterate, budget, memory_limit, PATIENCE):  # noqa: B020
            if iterate.n_iter >= budget or _is_solved(rough, iterate, problem.tol, same_rows):
                break
    except torch.linalg.LinAlgError:  # X overflows in float32.
        pass
    point = as_stored(problem.term, problem.penalty, for_problem(iterate)).point
    is_better = problem.certify(point).objective <= before.objective
    return point if is_better else replace(start, n_iter=point.n_iter)


def _is_solved(rough: Problem, iterate: Iterate, tol: float, same_rows: bool) -> bool:
    if rough.shortfall(rough.certify(iterate)) > 1:
        return False
    if same_rows:
        return True
    # The true rows will know nothing of the draft's dual point, so this check must not.
    alone = replace(rough, tol=max(tol / 2, rough.tol))
    return alone.shortfall(alone.certify(replace(iterate, scores=None, derivatives=None))) <= 1
