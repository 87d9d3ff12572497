"""Solutions along a grid of regularizers."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmtl.regularizers import Limit, Regularizer, ask, feature_budget
from torchmtl.selection._debias import Debias
from torchmtl.selection._grid import Grid, make_grid
from torchmtl.selection._options import read_problem
from torchmtl.solvers import (
    Auto,
    DataTerm,
    Penalty,
    Problem,
    Solution,
    SubsetSearch,
    resolve_method,
    run,
    searches_once,
    solve_counter,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Path:
    """The solutions along a grid, which `path` returns.

    Attributes:
        regularizers: The grid. An automatic one runs from the simplest model to the richest.
        solutions: One for each regularizer.
        strengths: The multiples of the given regularizer (a ball's radii, or the limits on
            features or rank); None where a list was given.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.path(torch.eye(3), torch.eye(3), mtl.L21(1.0), n_strengths=5).weights.shape
        torch.Size([5, 3, 3])
    """

    regularizers: tuple[Regularizer, ...]
    solutions: tuple[Solution, ...]
    strengths: tuple[float, ...] | None

    @property
    def weights(self) -> Tensor:
        """`(n_regularizers, n_outputs, n_features)`."""
        return torch.stack([solution.weight for solution in self.solutions])

    def __repr__(self) -> str:
        first, last = self.regularizers[0], self.regularizers[-1]
        return f"Path({len(self.solutions)} solutions, from {first!r} to {last!r})"


def path(
    X: Any,
    y: Any,
    regularizer: Regularizer | Iterable[Regularizer],
    *,
    n_strengths: int = 50,
    min_ratio: float | None = None,
    debias: bool = False,
    vary: str = "strength",
    **options: Any,
) -> Path:
    """Solve for a grid of regularizers, each from the solutions before it.

    One regularizer stands for its multiples, evenly spaced on a log scale. They fall from
    `max_strength`, or for a smooth penalty such as `Ridge` from where the weight is nearly 0. A
    ball stands for radii that rise to its own, and `MaxFeatures(k)` or `MaxRank(k)` for 0 to k.
    In a sum with a penalty, such as `MaxFeatures(k) + Ridge(s)`, the limit stays as it is.

    Args:
        X: As in `solve`.
        y: As in `solve`.
        regularizer: One regularizer, or a list to solve in its own order.
        n_strengths: The size of the automatic grid.
        min_ratio: Its smallest number over its largest. The default is 1e-3 for a norm (1e-2 with
            more features than rows), 1e-7 for a smooth penalty and 1e-2 for a ball.
        debias: Whether to refit each solution without a penalty, within the structure found:
            its zeros, its ties between tasks, and the directions of its factors.
        vary: `"limit"` runs through the counts or the ranks, and leaves the other terms as they
            are. Of several limits it takes the first of `k`, `per_output` and the rank.
        **options: The keywords of `solve`. `init` starts the first solve.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X, Y = torch.eye(3), torch.tensor([[3.0, 4.0], [1.0, 0.0], [0.0, 0.1]])
        >>> fits = mtl.path(X, Y, mtl.L21(1.0), n_strengths=4, bias=False).solutions
        >>> [int(fit.support.sum()) for fit in fits]
        [0, 1, 2, 3]
    """
    term, options = read_problem(X, y, options)
    grid = make_grid(term, regularizer, n_strengths, min_ratio, options, vary)
    solutions, last = [], len(grid.regularizers) - 1
    refit = Debias(term, options) if debias else None
    with solve_counter(options.pop("progress", None), "path", last + 1) as count:
        for index, solution in enumerate(solve_along(term, grid, options, warns_at=last)):
            solutions.append(solution if refit is None else refit(solution, index == last))
            count()
    return Path(
        regularizers=grid.regularizers, solutions=tuple(solutions), strengths=grid.strengths
    )


def solve_along(
    term: DataTerm, grid: Grid, options: Mapping[str, Any], warns_at: int | None = None
) -> Iterator[Solution]:
    """The solution for each regularizer. Only the one at `warns_at` warns about the data."""
    options = {**options, "progress": False}
    init = options.pop("init", None)
    term.expect_solves(len(grid.regularizers))
    if searched := _one_search(term, grid.regularizers, options, warns_at):
        yield from searched
        return
    before = None
    for index, regularizer in enumerate(grid.regularizers):
        start = init
        if index >= 2 and grid.strengths is not None and regularizer.convex:
            start = _extrapolated(before, init, grid.strengths[index - 2 : index + 1])
        options.update(must_step=start is not init, data_warnings=index == warns_at)
        before, init = init, run(term, regularizer, init=start, **options)
        yield init


def _extrapolated(before: Any, last: Solution, strengths: Sequence[float]) -> Solution:
    """The predictor step: the path of a norm is nearly linear in the strength."""
    if last.weight.equal(before.weight):
        return last
    reach = (strengths[2] - strengths[0]) / (strengths[1] - strengths[0])
    return replace(
        last,
        weight=before.weight.lerp(last.weight, reach),
        bias=before.bias.lerp(last.bias, reach),
        parts={name: before.parts[name].lerp(part, reach) for name, part in last.parts.items()},
    )


def _one_search(
    term: DataTerm, grid: Sequence[Regularizer], options: Mapping[str, Any], warns_at: int | None
) -> list[Solution]:
    """The solutions for a grid that differs only in k and is dense, from one search's path."""
    budgets = [feature_budget(each) for each in grid if ask.limits(each)]
    counts = [each.k for each in budgets if each and each.k is not None and each.per_output is None]
    if len(counts) < len(grid) or not searches_once(counts):
        return []
    top = grid[counts.index(max(counts))]
    if any(ask.with_limit(each, Limit("features", 0), max(counts)) != top for each in grid):
        return []
    method = resolve_method(options.get("method", "auto"))
    search = SubsetSearch(every_size=True, memory_limit=method.memory_limit)
    objection, memory = search.demands(Problem(term, Penalty.of(top, term.zeros()), 1.0))
    if isinstance(method, SubsetSearch):
        method = replace(method, every_size=True)
    elif isinstance(method, Auto) and objection is None and memory <= search.memory_limit:
        method = search
    options = {**options, "method": method, "data_warnings": warns_at is not None}
    met = run(term, top, **options).path
    if not met:
        return []
    pairs = zip(counts, grid, strict=True)
    return [replace(met[min(k, len(met) - 1)], regularizer=each) for k, each in pairs]
