"""The default method for a large classification: quasi-Newton steps in the precision of X."""

from collections.abc import Generator
from dataclasses import replace

import torch

from torchmtl.data import SparseMatrix
from torchmtl.solvers._auto._free_witness import with_free_witness
from torchmtl.solvers._auto._inner import hessians_price
from torchmtl.solvers._auto._quasi_newton import QuasiNewton
from torchmtl.solvers._auto._working_set import WorkingSet
from torchmtl.solvers._certificate import BlockCertifier
from torchmtl.solvers._objective import DataTerm, Evaluation, Iterate, as_stored
from torchmtl.solvers._problem import Problem

# With no more features than this, a pass over all costs little more than one over some.
FEWEST_TO_SELECT = 512
# The share of the tolerance at which the estimate calls for a certificate. After one that fails it
# falls as far as that says, within this range.
MARGIN, AFTER_FAILURE = 0.75, (0.3, 0.8)
# The share of the error that a round on some of the features is to leave.
ROUND = 0.02
# Newton's method takes over after at least this many passes, if they have cost as much as it would.
FEWEST_PASSES = 150
# It holds about this many arrays of rows × outputs.
NEWTON_ARRAYS = 20
# With free directions it is the better method from the start, up to this many passes' worth.
CHEAP = 300


def suits_blocks(problem: Problem, memory_limit: float) -> bool:
    """Whether the problem is large, has a gap, and has classes or counts among its tasks."""
    term = problem.term
    if not any(block.least_at_infinity for block in term.summary.blocks):
        return False
    if isinstance(term.design.matrix, SparseMatrix) and _holds_all_scores(term, memory_limit):
        return False
    if problem.certifier.bound is None or term.row_blocks(problem.working_dtype) is None:
        return False
    price = newton_price(problem, memory_limit)
    return not (problem.certifier.has_free_moves and price is not None and price <= CHEAP)


def newton_price(problem: Problem, memory_limit: float) -> float | None:
    """The passes that cost as much as a solve by Newton's method; None if it lacks the memory."""
    term = problem.term
    return hessians_price(term, memory_limit) if _holds_all_scores(term, memory_limit) else None


def _holds_all_scores(term: DataTerm, memory_limit: float) -> bool:
    return NEWTON_ARRAYS * term.task_weights.element_size() * term.n_scores <= memory_limit


def block_steps(
    problem: Problem, start: Iterate, max_iter: int, memory_limit: float
) -> Generator[Iterate, None, Iterate]:
    """The points that are worth a certificate. It returns the last where it can do no more."""
    certifier, wide = problem.certifier, start.bias.dtype
    assert isinstance(certifier, BlockCertifier)
    price = newton_price(problem, memory_limit)
    if price is not None:
        max_iter = min(max_iter, start.n_iter + int(max(FEWEST_PASSES, price)))
    for dtype in dict.fromkeys([certifier.dtype, wide]):
        certifier.dtype = dtype
        start = yield from _steps_in(dtype, problem, start, max_iter, memory_limit)
        if start.n_iter >= max_iter:
            break
    return start


def _steps_in(
    dtype: torch.dtype, problem: Problem, point: Iterate, max_iter: int, memory_limit: float
) -> Generator[Iterate, None, Iterate]:
    certifier = problem.certifier
    assert isinstance(certifier, BlockCertifier)
    working, inner, failures = WorkingSet(problem, FEWEST_TO_SELECT), None, 0
    evaluation, goal = certifier.evaluate(point), MARGIN * problem.threshold
    changed = working.update(point, -evaluation.gradient)
    while True:
        if changed or inner is None:
            blocks = working.problem.term.row_blocks(dtype)
            assert blocks is not None
            begin = working.restrict(point), _restrict(evaluation, working.features)
            inner = QuasiNewton(working.problem, blocks, *begin, memory_limit)
        target = goal
        if working.features is not None:
            error = certifier.estimate(point, -evaluation.gradient)
            target = max(goal, ROUND * min(float(problem.term.ranks.first(error)), inner.error))
        # Certificates that fail are ever further apart.
        inner.improve(target, point.n_iter + failures**2, max_iter)
        point, changed = working.expand(inner.result), False
        is_last = inner.stalled or point.n_iter >= max_iter
        if working.features is not None and not is_last:
            evaluation = certifier.evaluate(point)
            changed = working.update(point, -evaluation.gradient)
            if changed or inner.error > goal:
                continue
        # A point that is rounded already needs no second pass for its objective.
        narrow = dtype != point.bias.dtype
        offered = as_stored(problem.term, problem.penalty, point).point if narrow else point
        if certifier.needs_free_witness:
            offered = with_free_witness(problem, offered)
        yield offered
        if is_last:
            return replace(point, dual_point=None)
        fall = AFTER_FAILURE[1] / max(problem.shortfall(problem.certify(offered)), 1)
        goal, failures = max(fall, AFTER_FAILURE[0]) * min(goal, inner.error), failures + 1


def _restrict(evaluation: Evaluation, features: torch.Tensor | None) -> Evaluation:
    if features is None:
        return evaluation
    return evaluation._replace(gradient=evaluation.gradient[:, features])
