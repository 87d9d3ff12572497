"""Gradient steps on the dual, which a strongly convex regularizer makes smooth.

In the dual variables u, the dual is to minimise R*(−Xᵀ(c·u)) + Σ c·ℓ*(u). The weight is ∇R* there.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl._algorithms import Composite, Point, ProximalGradient
from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import ask
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._gradient import Accelerated, BarzilaiBorwein, LineSearch
from torchmtl.solvers._papers._iterative import NEEDS_CONVEXITY, Due, Iterates
from torchmtl.solvers._papers._scales import feature_means
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem


class Dual(Composite):
    """x holds the dual variables u, and its image is −Xᵀ(c·u)."""

    def __init__(self, problem: Problem) -> None:
        self._term, self._penalty = term, penalty = problem.term, problem.penalty
        self._zero_bias = torch.zeros_like(term.null_fit.bias)
        self._totals = term.design.output_sums(term.loss.weights)
        self._means = feature_means(term)
        # ∇R*(G) is the limit of prox(t·G, t). This t adds a ridge whose cost is lost in rounding.
        longest = torch.finfo(self._totals.dtype).eps ** -0.5
        moduli = [ask.strong_convexity(regularizer) for regularizer in penalty.terms]
        self._long_steps = self._totals.new_tensor([longest / modulus for modulus in moduli])
        self.smoothness = sum(1 / modulus for modulus in moduli) / len(moduli)

    def point(self, derivatives: Tensor) -> Point:
        return self.at(derivatives, self._term.gradient(derivatives)[0].neg_())

    def at(self, x: Tensor, image: Tensor) -> Point:
        parts = self._parts(image)
        weight = parts.sum(0)
        ridges = (parts.square().sum((1, 2)) / self._long_steps).sum() / 2
        return Point(x, image, (image * weight).sum() - self._penalty.value(parts) - ridges, weight)

    def step(self, point: Point, lipschitz: Tensor) -> Point:
        term, design = self._term, self._term.design
        scores = term.scores(point.derivatives, self._zero_bias).addcmul_(point.x, lipschitz)
        if design.center is not None:
            # The bias is the multiplier that makes each task's dual variables sum to 0.
            mean = divide_or_zero(design.output_sums(term.loss.weights * scores), self._totals)
            scores = scores + design.per_tile(term.null_fit.bias - mean)
        # Moreau's identity gives the prox of the loss's conjugate from the loss's own.
        nearest = term.loss.prox(scores, lipschitz)
        return self.point(term.loss.clip((scores - nearest) / lipschitz))

    def nonsmooth(self, point: Point) -> Tensor:
        value = self._term.loss.conjugate(point.x)
        assert value is not None
        return value

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return self._term.inner(first, second)

    def agree(self, values: Tensor) -> Tensor:
        return self._term.ranks.first(values)

    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        return (derivatives * image).sum()

    def iterate(self, point: Point, n_iter: int) -> Iterate:
        bias = self._term.null_fit.bias - (point.derivatives * self._means).sum(1)
        return Iterate(self._parts(point.image), bias, n_iter, derivatives=point.x)

    def _parts(self, neg_gradient: Tensor) -> Tensor:
        steps = self._long_steps
        return self._penalty.prox(steps[:, None, None] * neg_gradient, steps.unbind(), None)[0]


@dataclass(frozen=True, kw_only=True)
class _OnDual(LineSearch):
    def _objection(self, problem: Problem) -> str | None:
        term, penalty = problem.term, problem.penalty
        if not penalty.convex:
            return NEEDS_CONVEXITY
        if not (penalty.closed_form and all(ask.strong_convexity(t) > 0 for t in penalty.terms)):
            return (
                "needs a strongly convex regularizer with a closed-form prox, "
                "such as L21(a) + Ridge(b)"
            )
        if term.null_fit.floor is None:
            return "needs a loss with a conjugate"
        blocks = term.loss.blocks
        if term.design.center is not None and not all(b.loss.of_residual_norm for b in blocks):
            return "needs bias=False, unless the loss is the squared or the calibrated one"
        return None

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        term, dual = problem.term, Dual(problem)
        scores = problem.certify(start).scores
        assert scores is not None
        lipschitz = Primal(term, problem.penalty).top_eigenvalue() * dual.smoothness
        # A warm start gives a good dual point. The derivatives at W = 0 are far too large.
        derivatives = torch.where(start.parts.any(), term.loss.derivatives(scores), 0)
        first = dual.step(dual.point(derivatives), lipschitz)
        descent = ProximalGradient(dual, first, lipschitz, self._scheme)
        for n_iter in itertools.count(1):
            descent.advance()
            if due(n_iter):
                yield dual.iterate(descent.point, n_iter)


@dataclass(frozen=True, kw_only=True)
class DualFISTA(Accelerated, _OnDual):
    """FISTA on the dual problem, the D-FISTA of Gong, Zhou, Fan and Ye; named `"dual_fista"`.

    The regularizer must be strongly convex, as any sum with a `Ridge` is. The loss may be
    non-smooth. With a bias, it must be the squared or the calibrated loss. `growth`, `decay`,
    `restart` and the stopping rules are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> both, method = mtl.L21(0.1) + mtl.Ridge(0.1), mtl.solvers.DualFISTA(restart=False)
        >>> mtl.solve(torch.eye(3), torch.eye(3), both, loss="calibrated", method=method).converged
        True
    """

    name: ClassVar[str] = "dual_fista"


@dataclass(frozen=True, kw_only=True)
class DualSpaRSA(BarzilaiBorwein, _OnDual):
    """SpaRSA on the dual problem, the D-PG of Gong, Zhou, Fan and Ye; named `"dual_sparsa"`.

    It solves what `DualFISTA` solves. `window`, `growth` and the stopping rules are as in `SpaRSA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> both, method = mtl.L21(0.1) + mtl.Ridge(0.1), mtl.solvers.DualSpaRSA(window=5)
        >>> mtl.solve(torch.eye(3), torch.eye(3), both, loss="calibrated", method=method).converged
        True
    """

    name: ClassVar[str] = "dual_sparsa"
