"""Sparse reduced-rank regression: a limit on the rank under the ℓ2,1 norm."""

from dataclasses import replace

from torch import Tensor

from torchmtl._numerics import svd
from torchmtl.regularizers import InSubspace, MaxRank, Regularizer, ask
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._low_rank._ridge import TotalRidge
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._problem import Problem

# The inner solves' share of the tolerance, and their most iterations.
INNER_SHARE, INNER_ITERATIONS = 0.1, 2_000


def sparse_steps(
    method: Method,
    problem: Problem,
    start: Iterate,
    rank: int,
    ridge: TotalRidge,
    norm: Regularizer,
) -> Steps:
    """Alternate between the directions among the outputs and the features. Each half descends.

    The norm λ·‖w‖ lies below the ridge λ/‖w₀‖ that touches it at w₀, so a reduced-rank regression
    under that ridge turns the directions. Within them the problem is convex, and its solve adds
    and drops features. The residual is the fall in one round.
    """
    term, like, convex = problem.term, start.weight, Auto(memory_limit=method.memory_limit)
    strengths = (ask.column_norms(norm) or (0.0,))[0] + like.new_zeros(like.shape[1])

    def within(sparse: Regularizer, point: Iterate) -> Iterate:
        penalty = Penalty.of(sparse + ridge.regularizer(), like)
        return solve_inner(convex, problem.inner(term, penalty, INNER_SHARE), point)[0]

    point = start if like.any() else within(norm, start)
    n_iter, objective = 0, float("inf")
    while True:
        lengths: Tensor = point.weight.norm(dim=0)
        if len(columns := lengths.nonzero()[:, 0]):
            own = ridge.on(columns)
            strength = own.strength + strengths[columns] / lengths[columns]
            bound = TotalRidge(strength, own.center * own.strength / strength.clamp_min(1e-30))
            penalty = Penalty.of(MaxRank(rank) + bound.regularizer(), like[:, columns])
            inner = problem.inner(term.restrict(columns), penalty, INNER_SHARE)
            point = solve_inner(method, inner, point.restrict(columns))[0]
            basis = term.ranks.first(svd(point.weight)[0][:, :rank])
            point = within(InSubspace(norm, basis), point.expand(columns, like.shape[1]))
        n_iter += 1
        point = Iterate(point.parts, point.bias, n_iter, residual=0.0)
        before, objective = objective, problem.certify(point).objective
        fall = (before - objective) / max(INNER_SHARE * problem.threshold, 1e-300)
        yield replace(point, residual=problem.tol * max(fall, 0.0))
        if fall <= 1:
            return "it makes no more progress. Raise tol"


def solve_inner(
    method: Method, problem: Problem, start: Iterate, must_step: bool = True
) -> tuple[Iterate, Problem]:
    """A method's result on a problem within another, and the problem in the form that judges it."""
    problem, _, steps = method.set_up(problem, INNER_ITERATIONS)
    point = start = Iterate(problem.penalty.make_feasible(start.parts), start.bias)
    if must_step or problem.shortfall(problem.certify(start)) > 1:
        for point in steps(start):
            if point.n_iter >= INNER_ITERATIONS or problem.shortfall(problem.certify(point)) <= 1:
                break
    return point, problem
