"""A warm start in float32. Only the problem in full precision certifies it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch

from torchmtl.solvers._auto._outer_loop import Patience, default_steps
from torchmtl.solvers._objective import Iterate, as_stored
from torchmtl.solvers._plan import FLOAT32_GAP
from torchmtl.solvers._problem import Problem

# The warm start is solved to this share of the tolerance, and no further than float32 resolves.
SHARE = 0.8
# It ends soon once it stalls, and may take this share of `max_iter`.
PATIENCE, BUDGET = Patience(rounds=1, length=300, fall=0.6, gain=0.03), 0.5


def float32_start(problem: Problem, start: Iterate, max_iter: int, memory_limit: float) -> Iterate:
    """The float32 solution as it would be stored, or `start` if that is better."""
    before, budget, wide = problem.certify(start), int(max_iter * BUDGET), start.bias.dtype
    if not budget:
        return start

    def report_progress(so_far: Callable[[], Iterate] | None) -> None:
        problem.report_progress(None if so_far is None else lambda: so_far().to(wide))

    tol = max(SHARE * problem.tol, FLOAT32_GAP)
    single = replace(
        problem, term=problem.term.in_float32, tol=tol, report_progress=report_progress
    )
    iterate = replace(start, derivatives=None).to(problem.working_dtype)
    with suppress(torch.linalg.LinAlgError):  # X overflows in float32.
        for iterate in default_steps(single, iterate, budget, memory_limit, PATIENCE):  # noqa: B020
            if iterate.n_iter >= budget or single.shortfall(single.certify(iterate)) <= 1:
                break
    point = as_stored(problem.term, problem.penalty, iterate.to(wide)).point
    is_better = problem.certify(point).objective <= before.objective
    return point if is_better else replace(start, n_iter=point.n_iter)
