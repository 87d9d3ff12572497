"""MultiFoBa, the forward-backward greedy method of Tian, Xu and Gu."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.regularizers import ask, feature_budget
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._curvature import GramCurvature, feature_scales
from torchmtl.solvers._inner_solve import relative_error, solve_inner
from torchmtl.solvers._method import Steps
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty, Unpenalized
from torchmtl.solvers._papers._options import CheckedMethod, number
from torchmtl.solvers._papers._scales import feature_means
from torchmtl.solvers._problem import Problem

# Refits are solved to this share of the tolerance, so that their losses can be compared.
REFIT_SHARE, REFIT_ITERATIONS = 1e-2, 50_000
# The Newton steps of a least-squares refit. All but the first are iterative refinement.
NEWTON_STEPS = 3
# How many removals are scored in one batch, counted in scores.
BATCH_ENTRIES = 2**21


@dataclass(frozen=True, kw_only=True)
class FoBa(CheckedMethod):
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
    epsilon: float | None = number(None)
    scaled: bool = False

    name: ClassVar[str] = "foba"

    def _objection(self, problem: Problem) -> str | None:
        first, *others = problem.penalty.terms
        by_epsilon = self.epsilon is not None and problem.penalty.vanishes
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
        search, n_iter = _ForwardBackward(self, problem), 0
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


class _ForwardBackward:
    """The state of the search.

    Attributes:
        path: The best model so far of each size, up to the present one. Its `residual` is how far
            its loss may lie above the least on its features, relative to the loss at W = 0.
    """

    def __init__(self, method: FoBa, problem: Problem) -> None:
        self._method, self._problem, term = method, problem, problem.term
        self._means, self._scales = feature_means(term), feature_scales(term.squares)
        # Gains and squared gradients below this share of those at W = 0 are rounding errors.
        self._noise = torch.finfo(self._scales.dtype).eps ** 0.9
        self._least_gradient = self._noise * float(term.null_derivative_squares())
        # The chosen features in the order of their arrival, and the term and the fit on them.
        self._features, self._term = term.design.outputs.new_empty(0), term
        origin = problem.origin()
        self._fit, self._loss = origin.restrict(self._features), term.null_fit.loss
        self._gains: list[float] = []
        self.path = [Iterate(origin.parts, origin.bias, residual=0.0)]

    def feature_to_drop(self) -> int | None:
        """The position, among the chosen features, of one that a backward step removes."""
        null = self._term.null_fit
        if len(self._gains) < 2 or self._gains[-1] <= self._noise * null.scale + null.rounding:
            return None
        cost, position = self._removal_costs().nan_to_num(math.inf).min(0)
        return int(position) if cost < self._gains[-1] / 2 else None

    def feature_to_add(self) -> Tensor | None:
        method, term, fit = self._method, self._problem.term, self._fit
        if len(self._features) >= _most_features(self._problem) or self._fits_exactly():
            return None
        assert fit.scores is not None
        # Under a non-smooth loss, only the solver's own dual point tells which feature would help.
        derivatives = fit.derivatives
        if derivatives is None or term.loss.smooth:
            derivatives = term.loss.derivatives(fit.scores)
        squares = term.gradient(derivatives)[0].square().sum(0).index_fill_(0, self._features, 0)
        scaled = squares / self._scales
        if method.scaled:
            squares = scaled * term.output_weights.mean()
        largest, feature = torch.where(scaled > self._least_gradient, squares, 0).max(0)
        return feature if largest > 0 and largest.sqrt() >= (method.epsilon or 0) else None

    def add(self, feature: Tensor, n_iter: int) -> None:
        before = self._loss
        self._refit(torch.cat([self._features, feature[None]]), n_iter)
        self._gains.append(before - self._loss)

    def drop(self, position: int, n_iter: int) -> None:
        self._refit(torch.cat([self._features[:position], self._features[position + 1 :]]), n_iter)
        del self.path[-3:-1], self._gains[-1]

    def _fits_exactly(self) -> bool:
        """Whether the loss is at its floor, as far as the refit can tell: separable classes are."""
        null = self._term.null_fit
        doubt = 2 * (self.path[-1].residual or 0) * null.unit + null.rounding
        return null.floor is not None and self._loss - null.floor <= doubt

    def _refit(self, features: Tensor, n_iter: int) -> None:
        """Fit these features without a penalty, and append the model to the path."""
        whole = self._problem.term
        self._features, self._term = features, (term := whole.restrict(features))
        problem = self._problem.inner(term, Penalty([()]), REFIT_SHARE)
        fit, error = self.path[-1].restrict(features), math.inf
        if term.loss.quadratic:
            fit, error = _least_squares(term, self._scales[features])
        if not error <= problem.tol:
            convex = Auto(memory_limit=self._method.memory_limit)
            fit, judge = solve_inner(convex, problem, fit, REFIT_ITERATIONS)
            error = relative_error(judge, fit)
            fit = replace(fit, scores=term.scores(fit.weight, fit.bias))
        assert fit.scores is not None
        self._fit, self._loss = fit, float(term.loss.value(fit.scores))
        model = Iterate(fit.parts, fit.bias, n_iter, residual=error)
        self.path.append(model.expand(features, whole.design.n_features))

    def _removal_costs(self) -> Tensor:
        """For each chosen feature, how much the loss rises if it is held at its mean."""
        term, design, loss = self._term, self._term.design, self._term.loss
        weight, means, scores = self._fit.weight, self._means[:, self._features], self._fit.scores
        if loss.quadratic:
            squares = term.grams().diagonal(dim1=1, dim2=2)[:, -len(self._features) :]
            centred = (squares - term.output_weights[:, None] * means.square()).clamp_min(0)
            return (weight.square() * centred).sum(0) / 2
        assert scores is not None

        def loss_without(column: Tensor, own: Tensor, mean: Tensor) -> Tensor:
            return loss.value(torch.where(loss.weights > 0, scores - own * (column - mean), 0))

        batch = max(1, int(min(BATCH_ENTRIES, self._method.memory_limit / 64)) // scores.numel())
        every = torch.vmap(loss_without, in_dims=2, chunk_size=batch)
        weight, means = weight[design.outputs, None], means[design.outputs, None]
        return every(design.tile_rows(slice(None)), weight, means) - loss.value(scores)


def _least_squares(term: DataTerm, scales: Tensor) -> tuple[Iterate, float]:
    """The fit by Gram matrices with a tiny ridge, and its relative error.

    Where a task has collinear features or too few rows, the ridge picks the smallest weights.
    Iterative refinement removes it elsewhere.
    """
    grams = term.grams()
    hessian = GramCurvature(grams, term.design.center is not None)
    squares = grams.diagonal(dim1=1, dim2=2)[:, -len(scales) :]
    inverse = hessian.resolvent(torch.finfo(scales.dtype).eps ** 0.55 * squares.maximum(scales))
    # From 0, the steps never enter a task's null space.
    weight, bias = term.zeros(), term.null_fit.bias
    for remaining in reversed(range(NEWTON_STEPS + 1)):
        scores = term.scores(weight, bias)
        gradient, bias_gradient = term.gradient(term.loss.derivatives(scores))
        step = -inverse(gradient := hessian.reduce(gradient, bias_gradient))
        if remaining:
            weight, bias = weight + step, bias + hessian.bias_step(step, bias_gradient)
    # Half the squared Newton decrement is what the loss still lies above its least value.
    excess = abs(float((gradient * step).sum())) / 2
    return Iterate(weight[None], bias, 0, scores), excess / max(term.null_fit.threshold(1), 1e-300)


def _most_features(problem: Problem) -> int:
    limit, n_features = ask.max_features(problem.penalty.terms[0]), problem.term.design.n_features
    return n_features if limit is None else min(limit, n_features)


def _memory_at(problem: Problem, size: int) -> float:
    """The bytes of the refit and of the path, which the solution holds once more."""
    term, design = problem.term, problem.term.design
    if term.loss.quadratic:  # The Gram matrices, their factors and their inverses.
        refit = 3 * design.n_grams(term.loss.weights) * size**2
    else:  # The chosen columns are read as dense rows.
        shared = design.n_grams(term.loss.weights[:1]) == 1
        refit = 2 * size * (design.length if shared else term.n_scores)
    path = 2 * size * design.n_outputs * design.n_features
    return (refit + path) * term.task_weights.element_size()
