"""The method for a limit on the features."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torchmtl.regularizers import MaxFeatures, Regularizer, Sum, ask, feature_budget, without_budget
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._low_rank import ReducedRank
from torchmtl.solvers._method import Demands, Method, Steps
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._plan import subset_memory
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._subset._model import Fit, columns_of
from torchmtl.solvers._subset._refitting import Refitting, on_support
from torchmtl.solvers._subset._search import objective

# A size on `Solution.path` gets swaps if forward and backward steps end further apart than this.
AGREEMENT = 0.01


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

    def demands(self, problem: Problem) -> Demands:
        (budget, rest), term = _read(problem.penalty), problem.term
        if budget is None or not term.summary.smooth:
            return Demands("needs MaxFeatures on the whole weight, and a smooth loss")
        total, each = sizes(budget, term.design.n_features)
        if ask.terms(rest):
            penalty = on_support(rest, (like := term.zeros())[:1] == 0, like)
            refit = Auto() if each or penalty is None or penalty.convex else ReducedRank()
            if penalty is None or refit.demands(replace(problem, penalty=penalty)).objection:
                return Demands(f"cannot refit the features of {budget!r} under {rest!r}")
        return Demands(None, subset_memory(term, each is not None, each or total))

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        budget, rest = _read(problem.penalty)
        assert budget is not None
        kept, used = budget.kept_mask(start.weight)[None], start.weight != 0
        total, each = sizes(budget, kept.shape[1])
        kept = kept if each is None else kept.expand_as(used)
        search = Refitting(problem, rest, kept, each or total, self.memory_limit)
        best = search.solved(Fit(kept | (used if each else used.any(0)), math.inf, start))

        path: list[Fit] = []
        wanted = self.every_size or not ask.terms(rest)
        if each is not None:
            rounds = search.per_output(best, each, total)
        elif wanted and 2 * total * start.parts.nbytes <= self.memory_limit:
            rounds = self._with_path(search, best, total, path)
        else:
            rounds = search.shared(best, total)
        n_iter = 0
        for n_iter, best in enumerate(rounds, 1):
            # A round on an exact model takes less time than the check of its result.
            if n_iter == max_iter or not search.exact:
                met = _points(path, rest) if n_iter == max_iter else ()
                yield _scored(problem, best, n_iter=n_iter, residual=math.inf, earlier=met)
        best = search.solved(best)
        if path:
            path[-1] = best
        yield _scored(problem, best, n_iter=n_iter + 1, earlier=_points(path, rest))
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
        smaller = list(search.one_by_one(best, n_kept + 1))[::-1] if len(path) > 2 else []
        for at, down in enumerate(smaller[: len(path) - 2], 1):
            up, size = path[at], n_kept + at
            path[at] = min(up, down, key=objective)
            if self.every_size:
                path[at] = min(path[at], search.resized(path[at - 1], size), key=objective)
            if self.every_size or not math.isclose(up.objective, down.objective, rel_tol=AGREEMENT):
                path[at] = search.swapped(path[at], size)


def sizes(budget: MaxFeatures, n_features: int) -> tuple[int, int | None]:
    """The columns in all, and in each row unless they share them. Both count the kept ones."""
    total, each = (
        n_features if size is None else min(size + len(budget.keep), n_features)
        for size in (budget.k, budget.per_output)
    )
    return (each, None) if each == len(budget.keep) else (total, each if each < total else None)


def _read(penalty: Penalty) -> tuple[MaxFeatures | None, Regularizer]:
    whole = Sum(ask.terms(Sum(penalty.terms)) if len(penalty.groups) == 1 else [])
    return feature_budget(whole), without_budget(whole)


def _scored(problem: Problem, fit: Fit, **fields: Any) -> Iterate:
    """The fit's point with its scores, which cost little on the support alone."""
    point, used = fit.point, columns_of(fit.support)
    if len(used):
        fields["scores"] = problem.term.restrict(used).scores(point.weight[:, used], point.bias)
    return replace(point, **fields)


def _points(path: list[Fit], rest: Regularizer) -> tuple[Iterate, ...]:
    """An exact model's minimum has no residual, since it needed no refit."""
    return tuple(
        replace(point, loss=value - float(rest(point.weight)), residual=point.residual or 0.0)
        for _, value, point in path
    )
