"""The outer loop: the precision, the working set, and when to ask for a certificate."""

from collections.abc import Generator
from dataclasses import replace

import torch

from torchmtl.solvers._objective import Iterate, as_stored
from torchmtl.solvers._plan import block_dtypes
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._quasi_newton._iteration import QuasiNewton
from torchmtl.solvers._quasi_newton._null_space import minimize_in_null_space
from torchmtl.solvers._working_set import WorkingSet

# The share of the tolerance at which the estimated gap calls for a certificate. After one that
# fails, the share falls as far as that certificate says, by a factor within this range.
MARGIN, AFTER_FAILURE = 0.9, (0.3, 0.8)
# A working set is solved until this share of the error is left.
SET_ACCURACY = 0.02


def quasi_newton_steps(
    problem: Problem, start: Iterate, max_iter: int, memory_limit: float
) -> Generator[Iterate, None, Iterate]:
    """Yield the points that are worth a certificate. Return the last when no more can be done."""
    for dtype in block_dtypes(problem):
        if start.n_iter < max_iter:
            problem.certifier.dtype, name = dtype, str(dtype).removeprefix("torch.")
            reason = f"{problem.term.n_scores} scores, from iteration {start.n_iter}"
            problem.record(f"quasi-Newton on blocks of rows in {name}", reason)
            start = yield from _steps_in(dtype, problem, start, max_iter, memory_limit)
    return start


def _steps_in(
    dtype: torch.dtype, problem: Problem, point: Iterate, max_iter: int, memory_limit: float
) -> Generator[Iterate, None, Iterate]:
    certifier, working, inner, failures = problem.certifier, WorkingSet(problem), None, 0
    evaluation, goal = certifier.evaluate(point), MARGIN * problem.threshold
    changed = working.update(point, -evaluation.gradient)
    while True:
        features, target = working.features, goal
        if changed or inner is None:
            blocks, own = working.problem.term.row_blocks(dtype), evaluation
            assert blocks is not None
            if features is not None:
                own = evaluation._replace(gradient=evaluation.gradient[:, features])
            inner = QuasiNewton(working.problem, blocks, working.restrict(point), own, memory_limit)
        if features is not None:
            error = problem.term.ranks.first(certifier.estimate(point, -evaluation.gradient))
            target = max(goal, SET_ACCURACY * min(float(error), inner.error))
        # Certificates that fail come ever further apart.
        inner.improve(target, point.n_iter + failures**2, max_iter)
        result, changed = inner.result, False
        point = working.expand(result)
        is_last = inner.stalled or point.n_iter >= max_iter
        if features is not None and not is_last:
            evaluation = certifier.evaluate(point)
            changed = working.update(point, -evaluation.gradient)
            if changed or inner.error > goal:
                continue
        offered = point
        if certifier.needs_feasible_dual:
            dual_point = minimize_in_null_space(working.problem, result, inner.model.hessian)
            offered = working.expand(replace(result, dual_point=dual_point))
        if dtype != point.bias.dtype:
            # A point that is rounded already needs no second pass for its objective.
            offered = as_stored(problem.term, problem.penalty, offered).point
        yield offered
        if is_last:
            return replace(point, dual_point=None)
        fall = AFTER_FAILURE[1] / max(problem.shortfall(problem.certify(offered)), 1)
        goal, failures = max(fall, AFTER_FAILURE[0]) * min(goal, inner.error), failures + 1
