"""The method for a limit on the features."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from torchmtl.regularizers import MaxFeatures, Regularizer, Sum, ask, feature_budget, without_budget
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._subset._model import Fit
from torchmtl.solvers._subset._refitting import ARRAYS, Refitting, on_support, refit_method
from torchmtl.solvers._subset._search import objective


@dataclass(frozen=True, kw_only=True)
class SubsetSearch(Method):
    """The method for `MaxFeatures` under a smooth loss; named `"subset"`.

    It adds, drops and swaps features by the exact change in a quadratic model of the objective,
    and keeps a change if a refit confirms it. In least squares the model is the objective, and
    the result is never worse than forward selection's.

    There is no gap: `converged` says that the search ended, and that the weights are optimal on
    the chosen features. Each round of the search is an iteration.

    Args:
        every_size: Search each smaller size too, for `Solution.path`. Without it, only a plain
            `MaxFeatures(k)` gets a path, of the best models that the search met.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
        >>> Y = X[:, [1, 4]] @ torch.tensor([[3.0, -2.0], [1.0, 1.0]])
        >>> fit = mtl.solve(X, Y, mtl.MaxFeatures(2))
        >>> fit.method, [model.selected_features for model in fit.path]
        ('subset', [(), (1,), (1, 4)])
    """

    check_every: int = 1
    every_size: bool = False

    name: ClassVar[str] = "subset"

    def _objection(self, problem: Problem) -> str | None:
        budget, rest = _read(problem.penalty)
        if budget is None or not problem.term.summary.smooth:
            return "needs MaxFeatures on the whole weight, and a smooth loss"
        like = problem.term.zeros()
        penalty = on_support(rest, like[:1] == 0, like)
        method = None if penalty is None else refit_method(penalty, math.inf)
        if not (penalty and method) or method.demands(replace(problem, penalty=penalty)).objection:
            return f"cannot refit some of the features under {rest!r}"
        if budget.per_output is not None and not penalty.convex:
            return "needs the terms beside per_output to be convex"
        return None

    def _memory(self, problem: Problem) -> float:
        budget, term = _read(problem.penalty)[0], problem.term
        assert budget is not None
        size = min(limit.size for limit in ask.limits(budget)) + len(budget.keep)
        count = term.design.n_grams(term.summary.weights[:1])
        count = count if budget.per_output is None else term.design.n_outputs
        width = min(2 * size, term.design.n_features)
        return ARRAYS / 2 * count * width**2 * term.task_weights.element_size()

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        budget, rest = _read(problem.penalty)
        assert budget is not None
        kept = budget.kept_mask(start.weight)[None]
        total, each = sizes(budget, kept.shape[1])
        origin = kept if each is None else kept.expand_as(start.weight)
        search = Refitting(problem, rest, origin, each or total, self.memory_limit)
        problem.record("subset search" + ("" if search.exact else " with refits"))
        used = start.weight != 0
        given = Fit(kept | (used.any(0) if each is None else used), math.inf, start)
        first = search.solved(given) if used.any() or kept.any() else search.origin

        path: list[Fit] = []
        wanted = each is None and (self.every_size or not ask.terms(rest))
        if wanted and 2 * total * start.parts.nbytes <= self.memory_limit:
            fits = self._with_path(search, first, total, path)
        else:
            fits = (
                search.shared(first, total)
                if each is None
                else search.per_output(first, each, total)
            )
        n_iter, best = 0, first
        for n_iter, best in enumerate(fits, 1):
            # A round on an exact model takes less time than the check of its result.
            if n_iter == max_iter or not search.exact:
                met = _points(path, rest) if n_iter == max_iter else ()
                yield replace(best.point, n_iter=n_iter, residual=math.inf, earlier=met)
        best = search.solved(best)
        path[-1:] = [best] * bool(path)
        yield replace(best.point, n_iter=n_iter + 1, earlier=_points(path, rest))
        return "the fit on the chosen features makes no more progress. Raise tol"

    def _with_path(
        self, search: Refitting, first: Fit, total: int, path: list[Fit]
    ) -> Iterator[Fit]:
        """`search.shared`, which fills `path` on the way up, and improves it on the way down."""
        path.append(search.solved(search.origin))
        n_kept = int(path[0].support.sum())
        for fit in search.one_by_one(path[0], total):
            path.append(fit)
            yield fit
        for best in search.shared(min(first, path[-1], key=objective), total):
            yield best
        smaller = {int(fit.support.sum()): fit for fit in search.one_by_one(best, n_kept + 1)}
        del path[int(best.support.sum()) - n_kept :]
        for size, fit in enumerate(path[1:], n_kept + 1):
            fit = min(fit, smaller[size], key=objective)
            if self.every_size:
                fit = search.swapped(
                    min(fit, search.resized(path[size - n_kept - 1], size), key=objective), size
                )
            path[size - n_kept] = fit
        path.append(best)


def sizes(budget: MaxFeatures, n_features: int) -> tuple[int, int | None]:
    """The columns in all, and in each row unless they share them. Both count the kept ones."""
    total, each = (
        n_features if size is None else min(size + len(budget.keep), n_features)
        for size in (budget.k, budget.per_output)
    )
    return (each, None) if each == len(budget.keep) else (total, each if each < total else None)


def _read(penalty: Penalty) -> tuple[MaxFeatures | None, Regularizer]:
    whole = Sum(penalty.terms if len(penalty.groups) == 1 else [])
    return feature_budget(whole), without_budget(whole)


def _points(path: list[Fit], rest: Regularizer) -> tuple[Iterate, ...]:
    """An exact model's minimum has no residual, since it needed no refit."""
    return tuple(
        replace(point, loss=value - float(rest(point.weight)), residual=point.residual or 0.0)
        for _, value, point in path
    )
