"""The alternating direction method of multipliers, in the two variants of Chen's dissertation."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchmtl._algorithms import ProximalGradient, Scheme
from torchmtl.regularizers import Regularizer
from torchmtl.solvers._curvature import feature_scales, fixed_curvature
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty, stack
from torchmtl.solvers._papers._iterative import Due, Iterates, IterativeMethod
from torchmtl.solvers._papers._options import choice, count, number
from torchmtl.solvers._papers._scales import typical_curvature
from torchmtl.solvers._plan import choose_hessian, large_means
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._splitting import Consensus

# rho moves only when the residuals call for at least the first factor, and by at most the second.
# In all, it stays within the third factor of its first value.
LEAST_CHANGE, LARGEST_CHANGE, RHO_RANGE = 2.0, 10.0, 1e8
# The wait between two changes of rho grows by this factor, so that rho settles.
PATIENCE_GROWTH = 1.3


@dataclass(frozen=True, kw_only=True)
class ADMM(IterativeMethod):
    """The alternating direction method of multipliers; named `"admm"`.

    It takes any loss and any convex regularizer. The result comes from the proxes, so its zeros
    and its rank are exact.

    Args:
        variant: With 2, each term of the regularizer gets a copy of the weight, and any loss but
            the squared one a copy of the scores. The weight's update is then a linear solve, with
            a Gram or kernel matrix that must fit in `memory_limit`. With 1, the last term and a
            smooth loss stay in the weight's update, which FISTA solves without any matrix.
        rho: The penalty on every constraint. None adapts it at the checks, and in variant 2 also
            scales it for each feature.
        relaxation: Over-relaxation, below 2. With 1 there is none, as in the papers.
        inner_iter: In variant 1, the FISTA steps in one update of the weight. The stopping rules
            are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> both, method = mtl.Trace(0.1) + mtl.L1(0.05), mtl.solvers.ADMM(rho=1.0)
        >>> mtl.solve(torch.eye(3), torch.eye(3), both, method=method).converged
        True
    """

    variant: Literal[1, 2] = choice(2, (1, 2))
    rho: float | None = number(None)
    relaxation: float = number(1.6, at_most=1.99)
    inner_iter: int = count(20)

    name: ClassVar[str] = "admm"

    def _memory(self, problem: Problem) -> float:
        return choose_hessian(problem.term, fixed=True).memory if self.variant == 2 else 0

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        term, variant = problem.term, _LinearSolves if self.variant == 2 else _InnerGradientSteps
        state, tune_at = variant(self, problem, start), 0.0
        for n_iter in itertools.count(1):
            state.advance()
            if due(n_iter):
                yield (iterate := state.iterate(n_iter))
            if self.rho is not None or n_iter < tune_at or not self._is_check(n_iter):
                continue
            # The scores are measured from the bias, which says nothing about the scale of the fit.
            origins = (state.scores, term.design.per_tile(iterate.bias)), (state.weights, 0.0)
            for split, origin in origins:
                if split is not None and split.balance(origin, term.ranks.first):
                    tune_at = PATIENCE_GROWTH * n_iter


class _Split:
    """The constraint `original = copy`, so that a function can act on the copy by its prox alone.

    Attributes:
        copy: The result of the last prox.
        multiplier: A subgradient of the function at the copy.
        rho: The penalty on the constraint.
    """

    def __init__(
        self,
        copy: Tensor,
        multiplier: Tensor,
        rho: float,
        prox: Callable[[Tensor, float], Tensor],
        square: Callable[[Tensor], Tensor],
        shape: Tensor | float = 1.0,
    ) -> None:
        """`prox(point, rho)` has the steps `shape / rho`; `square` is its metric's squared norm."""
        self.copy, self.multiplier, self.rho = copy, multiplier, rho
        self._prox, self._square, self._shape = prox, square, shape
        self._limits = rho / RHO_RANGE, rho * RHO_RANGE
        self._original = self._before = copy

    @classmethod
    def of_scores(cls, term: DataTerm, scores: Tensor, rho: float) -> "_Split":
        """The copy of the scores, on which the loss acts."""
        return cls(
            scores,
            term.loss.derivatives(scores),
            rho,
            lambda point, rho: term.loss.prox(point, point.new_full((), 1 / rho)),
            lambda tiles: term.inner(tiles, tiles),
        )

    @property
    def scaled_multiplier(self) -> Tensor:
        return self.multiplier * (self._shape / self.rho)

    @property
    def target(self) -> Tensor:
        """Where the augmented Lagrangian would have the original."""
        return self.copy - self.scaled_multiplier

    def update(self, original: Tensor, relaxation: float) -> None:
        point = self.copy.lerp(original, relaxation) + self.scaled_multiplier
        self._original, self._before = original, self.copy
        self.copy = self._prox(point, self.rho)
        self.multiplier = (point - self.copy) / (self._shape / self.rho)

    def balance(self, origin: Tensor | float, agreed: Callable[[Tensor], Tensor]) -> bool:
        """Move rho so that the primal and the dual relative residual meet. Says if it moved."""
        vectors = self._original - self.copy, self.copy - origin, self.copy - self._before
        squares = torch.stack([self._square(v) for v in (*vectors, self.scaled_multiplier)])
        primal, primal_scale, dual, dual_scale = agreed(squares).tolist()
        up, down = primal * dual_scale, dual * primal_scale
        if down > 0:
            factor = min(max((up / down) ** 0.25, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
        else:
            factor = LARGEST_CHANGE if up > 0 else 1.0
        rho = min(max(self.rho * factor, self._limits[0]), self._limits[1])
        if moves := abs(math.log(rho / self.rho)) > math.log(LEAST_CHANGE):
            self.rho = rho
        return moves


class _LinearSolves:
    """Variant 2. Every term has a copy, so the weight's update is a ridge regression."""

    def __init__(self, method: ADMM, problem: Problem, start: Iterate) -> None:
        term, penalty, known = problem.term, problem.penalty, problem.certify(start)
        self._term, self._relaxation, self._weight = term, method.relaxation, start.weight
        form = choose_hessian(term, fixed=True).form
        self._curvature = fixed_curvature(term, form, large_means(problem))
        self._factorized_at: tuple[float, float] | None = None
        rho, scales = method.rho or typical_curvature(term), self._curvature.scales
        scales = scales if method.rho is None else torch.ones_like(scales)
        self._consensus = consensus = Consensus(penalty, scales, problem.certifier.null_space)
        # At a warm start the multipliers are equal shares of the negative gradient.
        gradient, shape = torch.where(start.parts.any(), -known.neg_gradient, 0), consensus.steps
        self.weights = _Split(
            consensus.copies(start.parts),
            consensus.split_gradient(gradient),
            rho,
            lambda point, rho: consensus.prox(point),
            lambda stacked: (stacked.square() / shape).sum(),
            shape,
        )
        self.scores: _Split | None = None
        if term.loss.quadratic:
            scores = term.scores(term.zeros(), torch.zeros_like(start.bias))
            self._gradients = term.gradient(term.loss.derivatives(scores))
        else:
            assert known.scores is not None
            self.scores = _Split.of_scores(term, known.scores, rho)

    def advance(self) -> None:
        consensus, curvature, weights = self._consensus, self._curvature, self.weights
        rhos = weights.rho, 1.0 if self.scores is None else self.scores.rho
        if rhos != self._factorized_at:
            consensus.set_rho([weights.rho] * len(weights.copy))
            self._shift = consensus.shift / rhos[1]
            self._resolvent, self._factorized_at = curvature.resolvent(self._shift), rhos
        if self.scores is not None:
            self._gradients = self._term.gradient(-self.scores.target)

        def solve(target: Tensor) -> tuple[Tensor, Tensor]:
            gradient = curvature.times(self._weight) + curvature.reduce(*self._gradients)
            weight = self._weight + self._resolvent(
                (target - self._weight) * self._shift - gradient
            )
            return weight, weight

        point = weights.copy + weights.scaled_multiplier
        change, self._weight = consensus.step(point, weights.copy, solve)
        weights.update(weights.copy + change, self._relaxation)
        if self.scores is not None:
            self.scores.update(self._linear_scores(), self._relaxation)

    def iterate(self, n_iter: int) -> Iterate:
        parts = self._consensus.parts(self.weights.copy)
        bias = self._curvature.bias_step(parts.sum(0), self._gradients[1])
        if self.scores is None:
            duals = self._term.loss.derivatives(self._linear_scores())
        else:
            duals = self.scores.multiplier
        return Iterate(parts, bias, n_iter, derivatives=duals, subgradients=self.weights.multiplier)

    def _linear_scores(self) -> Tensor:
        bias = self._curvature.bias_step(self._weight, self._gradients[1])
        return self._term.scores(self._weight, bias)


class _InnerGradientSteps:
    """Variant 1. Each part's last term stays in the weight's update, which FISTA takes."""

    def __init__(self, method: ADMM, problem: Problem, start: Iterate) -> None:
        term, groups = problem.term, problem.penalty.groups
        self._method, self._term, self._penalty = method, term, problem.penalty
        # The terms that get a copy, each with the index of its part.
        self._copied = [(index, own) for index, group in enumerate(groups) for own in group[:-1]]
        self._primal = primal = Primal(term, problem.penalty)
        rho, self._point = method.rho or typical_curvature(term), primal.point(start)
        self._lipschitz = primal.top_eigenvalue() * rho
        self.scores = None if term.loss.smooth else _Split.of_scores(term, self._point.image, rho)
        self.weights: _Split | None = None
        if self._copied:
            copies = self._originals(start.parts)
            self.weights = _Split(
                copies,
                torch.zeros_like(copies),
                method.rho or rho * float(feature_scales(term.squares).mean()),
                lambda point, rho: stack(
                    [own.prox(point[i], 1 / rho) for i, (_, own) in enumerate(self._copied)]
                ),
                lambda stacked: stacked.square().sum(),
            )

    def advance(self) -> None:
        primal, scores, weights = self._primal, self.scores, self.weights
        if weights is not None:
            primal.penalty = self._anchored_penalty(weights)
        if scores is not None:
            target = scores.target

            def distance(image: Tensor) -> tuple[Tensor, Tensor]:
                derivatives = scores.rho * (image - target)
                return self._term.inner(derivatives, derivatives) / (2 * scores.rho), derivatives

            primal.smooth = distance
        start = primal.at(self._point.x, self._point.image)
        descent = ProximalGradient(primal, start, self._lipschitz, Scheme(momentum="nesterov"))
        for _ in range(self._method.inner_iter):
            descent.advance()
        self._point, self._lipschitz = descent.point, descent.lipschitz
        if scores is not None:
            scores.update(self._point.image, self._method.relaxation)
        if weights is not None:
            parts = primal.iterate(self._point, 0).parts
            weights.update(self._originals(parts), self._method.relaxation)

    def iterate(self, n_iter: int) -> Iterate:
        iterate = self._primal.iterate(self._point, n_iter)
        if self.weights is None:
            return iterate
        # The certificate works out the last terms' subgradients from the others.
        last = self._term.zeros()[None]
        subgradients = [torch.cat([own, last]) for own in self._by_part(self.weights.multiplier)]
        parts = self._penalty.make_feasible(iterate.parts)
        return replace(iterate, parts=parts, scores=None, subgradients=torch.cat(subgradients))

    def _originals(self, parts: Tensor) -> Tensor:
        return stack([parts[index] for index, _ in self._copied])

    def _by_part(self, copies: Tensor) -> tuple[Tensor, ...]:
        return copies.split([len(group) - 1 for group in self._penalty.groups])

    def _anchored_penalty(self, weights: _Split) -> Penalty:
        """Each part's last term, plus the augmented Lagrangian of that part's copies."""
        pairs = zip(self._penalty.groups, self._by_part(weights.target), strict=True)
        terms = [
            _Anchored(group[-1], own.mean(0), weights.rho * len(own)) if len(own) else group[-1]
            for group, own in pairs
        ]
        return Penalty([[term] for term in terms])


class _Anchored(Regularizer):
    """R(w) + (strength/2)·‖w − anchor‖². A `Ridge` would read its centre back to check it."""

    def __init__(self, regularizer: Regularizer, anchor: Tensor, strength: float) -> None:
        self._regularizer, self._anchor, self._strength = regularizer, anchor, strength

    def __call__(self, w: Tensor) -> Tensor:
        return self._regularizer(w) + (w - self._anchor).square().sum() * (self._strength / 2)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        shrink = 1 / (1 + step * self._strength)
        return self._regularizer.prox(self._anchor + (w - self._anchor) * shrink, step * shrink)
