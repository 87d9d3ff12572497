"""A solution as the fixed point θ = prox(θ − τ∇f(θ)), and the linear system of its derivative.

With the loss's Hessian H and the prox's Jacobian D, a gradient g in θ becomes v = g + u/τ − Hu,
where u = τDᵀv. On the range of M = τDᵀ, which is symmetric, that is

    (M⁺ − 1/τ + H)·u = g.

M⁺ − 1/τ is the penalty's own curvature along the solution's structure. Conjugate gradients
preconditioned by M never need M⁺, and never leave that structure.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import conjugate_gradients, pack, unpack
from torchmtl.regularizers import ask
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty
from torchmtl.solvers._plan import backward_uses_grams

# Conjugate gradients may take this many steps for each unknown, since rounding slows them.
STEPS_EACH = 10

Outcome = Literal["solved", "singular", "slow"]


class Adjoint(NamedTuple):
    """u and v, packed, and how conjugate gradients ended."""

    u: Tensor
    v: Tensor
    outcome: Outcome


class FixedPoint:
    """The linearisation at a solution. Parts and bias are packed into one vector."""

    def __init__(self, term: DataTerm, penalty: Penalty, iterate: Iterate) -> None:
        self.term, self.penalty, self.iterate = term, penalty, iterate
        self.scores = term.scores(iterate.weight, iterate.bias)
        self.derivatives = term.loss.derivatives(self.scores)
        # Any steps have the same fixed point. These, about 1 / diag(H), also precondition.
        total, curvature = term.output_weights.sum(), term.loss.curvature(self.scores)
        mean = (term.inner(curvature, torch.ones_like(curvature)) / total).clamp_min(1e-8)
        self.steps = penalty.steps(1 / (mean * feature_scales(term.squares)))
        parts = iterate.parts
        steps = torch.stack([step.expand(parts.shape[1:]) for step in self.steps])
        self.point = parts - steps * term.gradient(self.derivatives)[0]
        bias_step = term.design.n_outputs / (mean * total)
        self._steps = pack(steps, bias_step.expand_as(iterate.bias))

    def unpack(self, vector: Tensor) -> list[Tensor]:
        return unpack(vector, [self.point.shape, self.iterate.bias.shape])

    def solve(self, g: Tensor, tol: float) -> Adjoint:
        """The adjoint of a packed gradient, to the relative residual `tol`."""
        flat = torch.finfo(g.dtype).eps ** 0.65

        # A direction is stacked on the vector that M maps to it, which stands for M⁺·direction.
        def precondition(residual: Tensor) -> Tensor:
            return torch.stack([self._precondition(residual), residual])

        def times(stacked: Tensor) -> Tensor:
            direction, per_step = stacked[0], stacked[0] / self._steps
            image = stacked[1] - per_step + self._hessian_times(direction)
            return image * (direction.dot(image) > flat * direction.dot(per_step))

        def inner(stacked: Tensor, residual: Tensor) -> float:
            return float(self.term.ranks.first(stacked[0].dot(residual)))

        outcome: Outcome = "singular"  # The steps end by themselves at a flat direction.
        for count, found in enumerate(conjugate_gradients(times, precondition, g, inner)):
            if (solved := not found.error > tol**2) or count >= STEPS_EACH * len(g) + 100:
                outcome = "solved" if solved else "slow"
                break
        u = found.x[0]
        return Adjoint(u, g + u / self._steps - self._hessian_times(u, everywhere=True), outcome)

    @property
    def surely_unique(self) -> bool:
        """Whether the penalty alone, or the loss alone, is strictly convex."""
        if all(map(ask.strong_convexity, self.penalty.terms)):
            return True
        if self._grams is None or len(self.point) > 1:
            return False
        factor, failed = torch.linalg.cholesky_ex(self._grams)
        pivots, diagonal = (each.diagonal(dim1=1, dim2=2) for each in (factor, self._grams))
        clear = pivots.square() > torch.finfo(factor.dtype).eps ** 0.4 * diagonal
        return bool(self.term.ranks.first((clear.all() & ~failed.any()).to(factor)))

    def _precondition(self, vector: Tensor) -> Tensor:
        parts, bias = self.unpack(vector)
        has_bias = self.term.design.center is not None
        return pack(self._prox_jacobian(parts), bias * has_bias).mul_(self._steps)

    def _hessian_times(self, vector: Tensor, everywhere: bool = False) -> Tensor:
        """H·vector for a vector within the structure; unless `everywhere`, on its features only."""
        parts, bias = self.unpack(vector)
        term, features = (self.term, None) if everywhere else self._on_support
        weight = parts.sum(0) if features is None else parts.sum(0)[:, features]
        if everywhere or self._grams is None:
            weight, bias = term.gradient(self.derivative_change(term.scores(weight, bias)))
        elif term.design.center is None:
            weight = (weight[:, None] @ self._grams)[:, 0]
        else:
            both = (torch.cat([bias[:, None], weight], 1)[:, None] @ self._grams)[:, 0]
            weight, bias = both[:, 1:], both[:, 0]
        if features is not None:
            weight = torch.zeros_like(parts[0]).index_copy_(1, features, weight)
        return pack(weight.expand_as(parts), bias)

    @cached_property
    def _on_support(self) -> tuple[DataTerm, Tensor | None]:
        """The term on the features that the prox lets move."""
        moving = self._prox_jacobian(patternless(self.point)).flatten(0, 1).any(0)
        features = self.term.ranks.first(moving.to(self.point.dtype)).nonzero()[:, 0]
        if not 0 < len(features) < len(moving):
            return self.term, None
        return self.term.restrict(features), features

    @cached_property
    def _grams(self) -> Tensor | None:
        """A quadratic loss's Hessian on the support, where that is smaller than the rows."""
        term = self._on_support[0]
        return term.grams() if backward_uses_grams(term) else None

    @cached_property
    def _prox_jacobian(self) -> Callable[[Tensor], Tensor]:
        return _transposed_jacobian(lambda w: self.penalty.prox(w, self.steps, None)[0], self.point)

    @cached_property
    def derivative_change(self) -> Callable[[Tensor], Tensor]:
        """How the loss derivatives move with the scores. A loss's `curvature` need not be exact."""
        return _transposed_jacobian(self.term.loss.derivatives, self.scores)


def patternless(like: Tensor) -> Tensor:
    """Numbers without a pattern that a problem could share, drawn from no random stream."""
    counts = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (counts.sqrt() * 1e3).sin().view(like.shape)


def _transposed_jacobian(
    function: Callable[[Tensor], Tensor], at: Tensor
) -> Callable[[Tensor], Tensor]:
    with torch.enable_grad():
        at = at.detach().requires_grad_()
        value = function(at)
    if not value.requires_grad:
        raise RuntimeError(
            "differentiable=True needs a loss's derivative and a regularizer's prox that autograd "
            "can follow, but one of them detaches its input. Write it with torch's operations."
        )
    return lambda vector: torch.autograd.grad(value, at, vector, retain_graph=True)[0]
