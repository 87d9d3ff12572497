"""The two ways in which ADMM updates the weight: by a linear solve, or by gradient steps."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.regularizers import Regularizer
from torchmtl.solvers._algorithms import ProximalGradient, Scheme
from torchmtl.solvers._auto import Consensus
from torchmtl.solvers._curvature import feature_scales, fixed_curvature
from torchmtl.solvers._objective import Iterate, Penalty, stack
from torchmtl.solvers._papers._admm_split import Split
from torchmtl.solvers._papers._iterative import Run
from torchmtl.solvers._papers._scales import typical_curvature
from torchmtl.solvers._plan import choose_hessian
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem

# The wait between two changes of rho grows by this factor, so that rho settles.
PATIENCE_GROWTH = 1.3


class _SplittingRun(Run):
    """Holds the copies of the scores and of the weight, where a variant has them."""

    def __init__(self, problem: Problem, rho: float | None, relaxation: float) -> None:
        self._term, self._penalty = problem.term, problem.penalty
        self._relaxation, self._adapts = relaxation, rho is None
        self._first_rho = rho or typical_curvature(problem.term)
        self._scores: Split | None = None
        self._weights: Split | None = None
        self._tune_at = 0.0

    def review(self, iterate: Iterate) -> None:
        if not self._adapts or iterate.n_iter < self._tune_at:
            return
        term, moved = self._term, False
        # The scores are measured from the bias, which says nothing about the scale of the fit.
        origins = (self._scores, term.design.per_tile(iterate.bias)), (self._weights, 0.0)
        for split, origin in origins:
            if split is not None:
                moved |= split.balance(term.ranks.first(split.sizes(origin)).tolist())
        if moved:
            self._tune_at = PATIENCE_GROWTH * iterate.n_iter
            self._follow_rho()

    def _follow_rho(self) -> None:
        """Rebuild whatever depends on rho."""


class LinearSolveRun(_SplittingRun):
    """Every term has a copy, so the weight's update is a ridge regression."""

    def __init__(
        self, problem: Problem, start: Iterate, rho: float | None, relaxation: float
    ) -> None:
        super().__init__(problem, rho, relaxation)
        term = problem.term
        self._curvature = fixed_curvature(term, choose_hessian(term, fixed=True).form)
        scales = self._curvature.scales
        self._consensus = consensus = Consensus(
            problem.penalty,
            scales if self._adapts else torch.ones_like(scales),
            problem.certifier.free_space,
        )
        shape, copies = consensus.steps, consensus.copies(start.parts)
        self._copies = self._weights = Split(
            copies,
            _first_multipliers(problem, start),
            self._first_rho,
            lambda point, rho: consensus.prox(point),
            lambda stacked: (stacked.square() / shape).sum(),
            shape,
        )
        if term.loss.quadratic:
            scores = term.scores(term.zeros(), torch.zeros_like(start.bias))
            self._gradients = term.gradient(term.loss.derivatives(scores))
        else:
            known = problem.certify(start).scores
            assert known is not None
            self._scores = Split.of_scores(term, known, self._first_rho)
        self._weight = start.weight
        self._follow_rho()

    def advance(self) -> None:
        term, consensus, curvature = self._term, self._consensus, self._curvature
        if self._scores is not None:
            self._gradients = term.gradient(-self._scores.goal)
        part_goals, goal = consensus.targets(self._copies.goal)
        gradient = curvature.times(self._weight) + curvature.reduce(*self._gradients)
        self._weight = self._weight + self._resolvent(
            (goal - self._weight) * self._shift - gradient
        )
        self._copies.update(consensus.tie(part_goals, goal, self._weight), self._relaxation)
        if self._scores is not None:
            self._scores.update(self._linear_scores(), self._relaxation)

    def iterate(self, n_iter: int) -> Iterate:
        parts = self._consensus.parts(self._copies.copy)
        bias = self._curvature.bias_step(parts.sum(0), self._gradients[1])
        if self._scores is None:
            derivatives = self._term.loss.derivatives(self._linear_scores())
        else:
            derivatives = self._scores.multiplier
        return Iterate(
            parts, bias, n_iter, derivatives=derivatives, subgradients=self._copies.multiplier
        )

    def _linear_scores(self) -> Tensor:
        bias = self._curvature.bias_step(self._weight, self._gradients[1])
        return self._term.scores(self._weight, bias)

    def _follow_rho(self) -> None:
        self._consensus.set_rho([self._copies.rho] * len(self._penalty.terms))
        self._shift = self._consensus.shift / (1 if self._scores is None else self._scores.rho)
        self._resolvent = self._curvature.resolvent(self._shift)


def _first_multipliers(problem: Problem, start: Iterate) -> Tensor:
    """At a warm start, equal shares of the negative gradient; at W = 0, zeros."""
    neg_gradient = torch.where(start.parts.any(), problem.certify(start).neg_gradient, 0)
    return stack([neg_gradient / len(group) for group in problem.penalty.groups for _ in group])


class InnerGradientRun(_SplittingRun):
    """Each part's last term stays in the weight's update, which takes a few FISTA steps."""

    def __init__(
        self, problem: Problem, start: Iterate, rho: float | None, relaxation: float, n_inner: int
    ) -> None:
        super().__init__(problem, rho, relaxation)
        term, groups = problem.term, problem.penalty.groups
        self._n_inner = n_inner
        self._loose = [(index, own) for index, group in enumerate(groups) for own in group[:-1]]
        self._primal = primal = Primal(term, problem.penalty)
        self._point = primal.point(start)
        self._lipschitz = primal.top_eigenvalue() * self._first_rho
        if self._loose:
            copies = self._originals(start.parts)
            self._weights = Split(
                copies,
                torch.zeros_like(copies),
                rho or self._first_rho * float(feature_scales(term.squares).mean()),
                lambda point, rho: stack(
                    [own.prox(point[i], 1 / rho) for i, (_, own) in enumerate(self._loose)]
                ),
                lambda stacked: stacked.square().sum(),
            )
        if not term.loss.smooth:
            self._scores = Split.of_scores(term, self._point.image, self._first_rho)

    def advance(self) -> None:
        primal, scores = self._primal, self._scores
        primal.penalty = self._inner_penalty()
        if scores is not None:
            goal = scores.goal

            def distance(image: Tensor) -> tuple[Tensor, Tensor]:
                derivatives = scores.rho * (image - goal)
                return self._term.inner(derivatives, derivatives) / (2 * scores.rho), derivatives

            primal.smooth = distance
        start = primal.at(self._point.x, self._point.image)
        descent = ProximalGradient(primal, start, self._lipschitz, Scheme(momentum="nesterov"))
        for _ in range(self._n_inner):
            descent.advance()
        self._point, self._lipschitz = descent.point, descent.lipschitz
        if scores is not None:
            scores.update(self._point.image, self._relaxation)
        if self._weights is not None:
            self._weights.update(
                self._originals(primal.iterate(self._point, 0).parts), self._relaxation
            )

    def iterate(self, n_iter: int) -> Iterate:
        iterate = self._primal.iterate(self._point, n_iter)
        if self._weights is None:
            return iterate
        # The certificate works out the last terms' subgradients from the others.
        known, nothing = iter(self._weights.multiplier), self._term.zeros()
        subgradients = [
            own
            for group in self._penalty.groups
            for own in [*(next(known) for _ in group[:-1]), nothing]
        ]
        parts = self._penalty.make_feasible(iterate.parts)
        return replace(iterate, parts=parts, scores=None, subgradients=torch.stack(subgradients))

    def _originals(self, parts: Tensor) -> Tensor:
        return stack([parts[index] for index, _ in self._loose])

    def _inner_penalty(self) -> Penalty:
        if self._weights is None:
            return self._penalty
        groups, rho = self._penalty.groups, self._weights.rho
        goals = self._weights.goal.split([len(group) - 1 for group in groups])
        return Penalty(
            [
                [_Anchored(group[-1], own.mean(0), rho * len(own)) if len(own) else group[-1]]
                for group, own in zip(groups, goals, strict=True)
            ]
        )


class _Anchored(Regularizer):
    """R(w) + (strength/2)·‖w − anchor‖²."""

    def __init__(self, regularizer: Regularizer, anchor: Tensor, strength: float) -> None:
        self._regularizer, self._anchor, self._strength = regularizer, anchor, strength

    def __call__(self, w: Tensor) -> Tensor:
        return self._regularizer(w) + (w - self._anchor).square().sum() * (self._strength / 2)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        shrink = 1 / (1 + step * self._strength)
        return self._regularizer.prox(self._anchor + (w - self._anchor) * shrink, step * shrink)
