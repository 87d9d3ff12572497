"""Reduced-rank regression, for every loss."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import islice
from typing import ClassVar

from torchmtl._numerics import svd
from torchmtl.regularizers import InSubspace, MaxRank, Regularizer, Sum, ask
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._inner_solve import solve_inner
from torchmtl.solvers._low_rank._factored import Factored, Metric
from torchmtl.solvers._low_rank._smooth import SmoothObjective, TotalRidge, split_ridge
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._plan import choose_mean_hessian, step_cost
from torchmtl.solvers._problem import Problem

# The iterations over which the objective's fall is measured.
WINDOW = 20
# The first round is short, since the curvature at W = 0 says little. Each next one is longer.
FIRST_ROUND, LONGEST_ROUND = 10, 80
# Under a quadratic loss, a point this far within the tolerance came from the closed form.
EXACT = 1e-4
# Under the ℓ2,1 norm, the inner solves' share of the tolerance, and their most iterations.
INNER_SHARE, INNER_ITERATIONS = 0.1, 2_000
ROUNDING = "it makes no more progress, most likely for rounding errors. Raise tol, or rescale X"


@dataclass(frozen=True, kw_only=True)
class ReducedRank(Method):
    """The method for `MaxRank`, alone or with `Ridge` and `L21`; named `"reduced_rank"`.

    It takes a Newton step and projects it on the rank, both in a metric with one Gram matrix for
    all tasks. For the squared loss on shared rows that is reduced-rank regression, and the global
    optimum. Otherwise L-BFGS goes on with the two factors of W, to a local optimum. Under `L21`
    it alternates between that and a convex solve within the directions found.

    The residual is the objective's fall over the last 20 iterations, or the fall that L-BFGS still
    expects if that is more, over the loss at W = 0.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> fit = mtl.solve(torch.eye(3), torch.eye(3) + 1, mtl.MaxRank(1), bias=False)
        >>> fit.method, fit.rank, fit.n_iter
        ('reduced_rank', 1, 1)
    """

    name: ClassVar[str] = "reduced_rank"
    _default_max_iter: ClassVar[int] = 20_000

    def _objection(self, problem: Problem) -> str | None:
        return None if _read(problem) else "needs MaxRank(r), alone or with Ridge and L21"

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        found = _read(problem)
        assert found is not None
        rank, ridge, norm = found
        if norm is None:
            return self._dense_steps(problem, start, rank, ridge)
        return self._sparse_steps(problem, start, rank, ridge, norm)

    def _dense_steps(self, problem: Problem, start: Iterate, rank: int, ridge: TotalRidge) -> Steps:
        """Rounds of one projected Newton step, and then L-BFGS on the factors."""
        term, goal = problem.term, problem.threshold
        hessian = choose_mean_hessian(term, self.memory_limit)
        form = hessian.form.replace("gram", "Gram")
        problem.record(f"projected Newton steps in a {form} metric, with L-BFGS on the factors")
        smooth, metric = SmoothObjective(term, ridge, goal), None
        point, length, due, objective = start, FIRST_ROUND, 0, math.inf
        values: deque[float] = deque([math.inf], WINDOW + 1)

        while True:
            n_iter = point.n_iter
            # The metric is renewed once the iterations since have cost as much as it does.
            if metric is None or (n_iter >= due and not term.loss.quadratic):
                metric = Metric(smooth, point, hessian.form)
                due = n_iter + int(hessian.cost / step_cost(term))
            factored = Factored(smooth, metric, point, rank)
            for count, (sample, expected) in enumerate(islice(factored.descend(), length), 1):
                values.append(sample.value)
                is_exact = term.loss.quadratic and expected <= EXACT * goal
                error = expected if is_exact else max(expected, values[0] - values[-1])
                point = factored.point(sample.x, n_iter + count)
                yield _with_residual(problem, point, error if term.loss.smooth else math.inf)
                if term.loss.smooth and error <= goal:
                    return ROUNDING

            # The end of a round is an iteration too. Only it can judge a non-smooth loss.
            point = replace(point, n_iter=point.n_iter + 1)
            before, objective = objective, problem.certify(point).objective
            error = max(expected, smooth.renew_multipliers(point), abs(before - objective))
            yield _with_residual(problem, point, error)
            if error <= goal or (before == objective and term.loss.smooth and not smooth.widen()):
                return ROUNDING
            length = min(2 * length, LONGEST_ROUND)

    def _sparse_steps(
        self, problem: Problem, start: Iterate, rank: int, ridge: TotalRidge, norm: Regularizer
    ) -> Steps:
        """Alternate between the directions among the outputs and the features. Each half descends.

        The norm λ·‖w‖ lies below the ridge λ/‖w₀‖ that touches it at w₀, so a reduced-rank
        regression under that ridge turns the directions. Within them the problem is convex, and its
        solve adds and drops features. The residual is the fall in one round.
        """
        problem.record("reduced-rank regressions, alternating with convex solves in their subspace")
        term, like, convex = problem.term, start.weight, Auto(memory_limit=self.memory_limit)
        strengths = (ask.column_norms(norm) or (0.0,))[0] + like.new_zeros(like.shape[1])

        def select(sparse: Regularizer, point: Iterate) -> Iterate:
            inner = problem.inner(term, Penalty.of(sparse + ridge.regularizer(), like), INNER_SHARE)
            point = solve_inner(convex, inner, point, INNER_ITERATIONS)[0]
            return Iterate(point.parts, point.bias, residual=0.0)

        point = Iterate(start.parts, start.bias) if like.any() else select(norm, start)
        n_iter, objective = 0, math.inf
        while True:
            lengths = point.weight.norm(dim=0)
            if len(columns := lengths.nonzero()[:, 0]):
                own = ridge.on(columns)
                strength = own.strength + strengths[columns] / lengths[columns]
                bound = TotalRidge(strength, own.center * own.strength / strength.clamp_min(1e-30))
                penalty = Penalty.of(MaxRank(rank) + bound.regularizer(), like[:, columns])
                inner = problem.inner(term.restrict(columns), penalty, INNER_SHARE)
                point = solve_inner(self, inner, point.restrict(columns), INNER_ITERATIONS)[0]
                basis = term.ranks.first(svd(point.weight)[0][:, :rank])
                point = select(InSubspace(norm, basis), point.expand(columns, like.shape[1]))
            n_iter += 1
            before, objective = objective, problem.certify(point).objective
            error = max(before - objective, 0.0) / INNER_SHARE
            yield _with_residual(problem, replace(point, n_iter=n_iter), error)
            if error <= problem.threshold:
                return "it makes no more progress. Raise tol"


def _with_residual(problem: Problem, point: Iterate, error: float) -> Iterate:
    return replace(point, residual=problem.tol * error / max(problem.threshold, 1e-300))


def _read(problem: Problem) -> tuple[int, TotalRidge, Regularizer | None] | None:
    """The rank, the ridge and any ℓ2,1 norm, if the penalty is no more than those."""
    whole = Sum(problem.penalty.terms if len(problem.penalty.groups) == 1 else [])
    limits = ask.limits(whole)
    if [limit.of for limit in limits] != ["rank"]:
        return None
    ridge, others = split_ridge(ask.with_limit(whole, limits[0], None), problem.term.zeros())
    norm = others.pop() if others and ask.column_norms(others[-1]) is not None else None
    return None if others else (limits[0].size, ridge, norm)
