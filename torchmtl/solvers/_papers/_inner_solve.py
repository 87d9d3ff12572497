"""A convex problem inside a method, solved by the default method."""

from dataclasses import replace

from torchmtl.solvers._auto import Auto, default_steps, suits_blocks
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

BUDGET = 50_000


def solve_stage(problem: Problem, start: Iterate, memory_limit: float) -> Iterate:
    """Improve `start` at least once, and then until it is certified or nothing more is gained."""
    iterate = start = replace(start, n_iter=0) if start.n_iter else start
    if suits_blocks(problem, memory_limit):
        job = Auto(memory_limit=memory_limit).set_up(problem, BUDGET)
        problem, steps = job.problem, job.steps(start)
    else:
        steps = default_steps(problem, start, BUDGET, memory_limit)
    for iterate in steps:
        if problem.shortfall(problem.certify(iterate)) <= 1 or iterate.n_iter >= BUDGET:
            break
    return iterate


def relative_error(problem: Problem, iterate: Iterate) -> float:
    """The gap over the loss at W = 0, or else the residual: what `tol` is compared with."""
    unit = replace(problem, tol=1.0)
    return unit.shortfall(problem.certify(iterate))
