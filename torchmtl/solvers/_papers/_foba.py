"""MultiFoBa, the forward-backward greedy method of Tian, Xu and Gu."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.regularizers import ask, feature_budget
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate, Penalty, Unpenalized
from torchmtl.solvers._papers._foba_fit import GeneralRefit, LeastSquaresRefit, Refit
from torchmtl.solvers._papers._options import check_number
from torchmtl.solvers._papers._scales import null_derivatives_squared
from torchmtl.solvers._problem import Problem


@dataclass(frozen=True, kw_only=True)
class FoBa(Method):
    """Adds the feature with the largest gradient, and drops those that have lost their use.

    It is named `"foba"`. After each step it refits the chosen features without a penalty. A
    feature is dropped if that costs less than half of what the model gained by reaching its size.
    It stops at `MaxFeatures(k)`, at `epsilon`, or when no feature can lower the loss. It always
    starts from no features, and `Solution.path[k]` is the best model with k of them that it met.

    There is no gap: `converged` says that the search ended, and that the weights are optimal on
    the chosen features. Each step is an iteration.

    Args:
        epsilon: Stop once no feature's gradient has a norm this large over the tasks. With it,
            the regularizer may be None.
        scaled: Divide each feature's gradient by its root mean square, so that its unit does not
            matter. The paper does not, and normalises its columns instead.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
        >>> Y = X[:, [1, 4]] @ torch.tensor([[3.0, -2.0], [1.0, 1.0]])
        >>> fit = mtl.solve(X, Y, method=mtl.solvers.FoBa(epsilon=0.01))
        >>> [model.selected_features for model in fit.path]
        [(), (1,), (1, 4)]
    """

    check_every: int = 1
    epsilon: float | None = None
    scaled: bool = False

    name: ClassVar[str] = "foba"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("epsilon", self.epsilon, optional=True)

    def _objection(self, problem: Problem) -> str | None:
        first, *others = problem.penalty.terms
        by_epsilon = self.epsilon is not None and isinstance(first, Unpenalized)
        if others or not (by_epsilon or ask.max_features(first) is not None):
            return "needs MaxFeatures(k) alone, or no regularizer and solvers.FoBa(epsilon=...)"
        if (budget := feature_budget(first)) is not None and budget.keep:
            return "cannot keep columns"
        return "does not work with a process_group" if problem.term.ranks.distributed else None

    def _memory(self, problem: Problem) -> float:
        """Where only epsilon limits the size, the search checks its memory as it grows."""
        limit = ask.max_features(problem.penalty.terms[0])
        return _memory_at(problem, 1 if limit is None else _most_features(problem))

    def _prepare(self, problem: Problem) -> Problem:
        if ask.max_features(problem.penalty.terms[0]) is not None:
            return problem
        return replace(problem, penalty=Penalty([[_FewFeatures()]]))

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        search, n_iter = _Search(self, problem), 0
        while True:
            position = search.feature_to_drop()
            feature = search.feature_to_add() if position is None else None
            ended = position is None and feature is None
            if n_iter or ended:
                best, path = search.path[-1], tuple(search.path)
                residual = best.residual if ended else math.inf
                yield replace(best, n_iter=max(n_iter, 1), residual=residual, earlier=path)
            n_iter += 1
            if position is not None:
                search.drop(position, n_iter)
            elif feature is None:
                return "the fit on the chosen features makes no more progress. Raise tol"
            elif _memory_at(problem, len(search.path)) > self.memory_limit:
                return "one more feature would exceed its memory_limit. Raise that, or epsilon"
            else:
                search.add(feature, n_iter)


class _FewFeatures(Unpenalized):
    """No penalty, but the aim is a sparse model, so the gap to the full fit does not judge it."""

    convex = False


class _Search:
    """The state of the search.

    Attributes:
        path: The best model so far of each size, up to the present one.
    """

    def __init__(self, method: FoBa, problem: Problem) -> None:
        self._method, self._term = method, problem.term
        self._limit = _most_features(problem)
        self._refit = _refit_for(problem)(problem, method.memory_limit)
        self._scales = feature_scales(self._term.squares)
        # Gains and squared gradients below this share of those at W = 0 are rounding errors.
        self._noise = torch.finfo(self._scales.dtype).eps ** 0.9
        self._least_gradient = self._noise * null_derivatives_squared(self._term)
        self._gains: list[float] = []
        self.path: list[Iterate] = []
        self._record(0)

    def feature_to_drop(self) -> int | None:
        """The position, among the chosen features, of one that a backward step removes."""
        null = self._term.null_fit
        if len(self._gains) < 2 or self._gains[-1] <= self._noise * null.scale + null.rounding:
            return None
        cost, position = self._refit.removal_costs().nan_to_num(math.inf).min(0)
        return int(position) if cost < self._gains[-1] / 2 else None

    def feature_to_add(self) -> Tensor | None:
        method, term, refit = self._method, self._term, self._refit
        if len(refit.features) >= self._limit or self._fits_exactly():
            return None
        model = refit.model
        assert model.scores is not None
        derivatives = (
            term.loss.derivatives(model.scores) if model.derivatives is None else model.derivatives
        )
        squares = term.gradient(derivatives)[0].square().sum(0).index_fill_(0, refit.features, 0)
        scaled = squares / self._scales
        if method.scaled:
            squares = scaled * term.design.output_sums(term.loss.weights).mean()
        largest, feature = torch.where(scaled > self._least_gradient, squares, 0).max(0)
        return feature if largest > 0 and largest.sqrt() >= (method.epsilon or 0) else None

    def add(self, feature: Tensor, n_iter: int) -> None:
        before = self._loss
        self._refit.add(feature)
        self._record(n_iter)
        self._gains.append(before - self._loss)

    def drop(self, position: int, n_iter: int) -> None:
        self._refit.remove(position)
        del self.path[-2:], self._gains[-1]
        self._record(n_iter)

    def _fits_exactly(self) -> bool:
        """Whether the loss is at its floor, as far as the refit can tell: separable classes are."""
        null = self._term.null_fit
        doubt = 2 * self._refit.error * null.unit + null.rounding
        return null.floor is not None and self._loss - null.floor <= doubt

    def _record(self, n_iter: int) -> None:
        refit, model = self._refit, self._refit.model
        assert model.scores is not None
        self._loss = float(self._term.loss.value(model.scores))
        narrow = Iterate(model.parts, model.bias, n_iter, residual=refit.error)
        self.path.append(narrow.expand(refit.features, self._term.design.n_features))


def _refit_for(problem: Problem) -> type[Refit]:
    return LeastSquaresRefit if problem.term.loss.quadratic else GeneralRefit


def _most_features(problem: Problem) -> int:
    limit, n_features = ask.max_features(problem.penalty.terms[0]), problem.term.design.n_features
    return n_features if limit is None else min(limit, n_features)


def _memory_at(problem: Problem, size: int) -> float:
    """The bytes of the refit and of the path, which the solution holds once more."""
    term = problem.term
    weight = term.design.n_outputs * term.design.n_features * term.task_weights.element_size()
    return _refit_for(problem).memory(term, size) + 2 * size * weight
