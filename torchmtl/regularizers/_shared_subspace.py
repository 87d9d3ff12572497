"""Alternating structure optimization: a subspace of the features that all tasks share."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl._numerics import svd
from torchmtl.prox import (
    Amount,
    coefficients,
    memberships,
    precise,
    singular_values,
    whole_number,
    without_autocast,
)
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term


class SubspaceDecomposition(NamedTuple):
    """A weight as `W = V·Θ + specific`, with `h = min(rank, n_tasks, n_features)`.

    Attributes:
        theta: Θ, `(h, n_features)`: orthonormal rows that span the shared subspace.
        v: V, `(n_tasks, h)`: each task's coordinates in it.
        specific: `(n_tasks, n_features)`: what each task has outside it.
        singular_values: Those of W, descending.
        memberships: For each singular value, its eigenvalue of the matrix M, between 0 and 1.
        tight: Whether `σ_h ≥ (1 + α/β)·σ_{h+1}`. Then the relaxed and the unrelaxed penalty agree
            at W, and a solution of the relaxed problem is a global one of the unrelaxed (Theorem
            3.6.1 of Jianhui Chen's dissertation).

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[3.0, 4.0, 0.0], [6.0, 8.0, 0.1]])
        >>> found = mtl.SharedSubspace(1.0, 1.0, rank=1).decompose(w)
        >>> torch.allclose(found.v @ found.theta + found.specific, w, atol=1e-6), found.tight
        (True, True)
    """

    theta: Tensor
    v: Tensor
    specific: Tensor
    singular_values: Tensor
    memberships: Tensor
    tight: bool


class SubspacePenalty(Term, HasBounds):
    """`α·Σ_{i>rank} σ_i² + β·‖W‖_F²`, or its convex relaxation."""

    _precedence = 0
    alpha: float | Tensor
    beta: float | Tensor
    rank: int
    relaxed: bool

    def __init__(self, alpha: Amount, beta: Amount, rank: int, relaxed: bool) -> None:
        self._set(
            alpha=read_number(alpha, "the strength alpha"),
            beta=read_number(beta, "the strength beta"),
            rank=rank,
            relaxed=relaxed,
            convex=relaxed,
        )
        if relaxed and current(self.beta) == 0 < current(self.alpha):
            advice = ", or relaxed=False" if "relaxed" in self._fields else ""
            raise ValueError(
                "beta is 0, where the relaxation is 0 for every weight; give a positive "
                f"beta{advice}."
            )

    def _value(self, w: Tensor) -> Tensor:
        values = singular_values(w)
        return (self._coefficients(values) * values.square()).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.shared_subspace(w, step, self.alpha, self.beta, self.rank, self.relaxed)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if self._vanishes:
            return g.new_zeros(())
        if not self.relaxed:
            return None
        squares = singular_values(self._read(g)).square()
        alpha, beta = cast(self.alpha, squares), cast(self.beta, squares)
        inside, outside = squares[: self.rank].sum(), squares[self.rank :].sum()
        return ((inside / beta + outside / (alpha + beta)) / 4).to(g.dtype)

    def _memberships(self, values: Tensor) -> Tensor:
        alpha, beta = cast(self.alpha, values), cast(self.beta, values)
        return memberships(values, alpha, beta, self.rank, self.relaxed)

    def _coefficients(self, values: Tensor) -> Tensor:
        # The memberships minimise the penalty, so its gradient may hold them fixed.
        gamma = self._memberships(values).detach()
        return coefficients(gamma, cast(self.alpha, values), cast(self.beta, values), self.relaxed)

    @property
    def _vanishes(self) -> bool:
        return is_zero(self.alpha) and is_zero(self.beta)

    def finite_conjugate(self) -> bool:
        return self.relaxed

    def strong_convexity(self) -> float:
        return 2 * current(self.beta) if self.relaxed else 0.0

    def majorize(self, w: Tensor) -> Regularizer:
        _, values, right = svd(precise(w.detach()))
        outside = current(self.alpha) + current(self.beta)
        # The direction of a zero singular value is arbitrary, so it counts as outside.
        inside = torch.where(values > 0, self._coefficients(values).detach(), outside)
        kept = len(values) if self.relaxed else self.rank
        return FixedSubspace(right[:kept].to(w), inside[:kept].to(w), outside, current(self.beta))

    def times(self, factor: Amount) -> Regularizer:
        if is_zero(factor):
            return self._replace(alpha=0.0, beta=0.0)
        return self._replace(alpha=self.alpha * factor, beta=self.beta * factor)


class SharedSubspace(SubspacePenalty):
    """`α·Σ_{i>h} σ_i² + β·‖W‖_F²` for `h = rank`, or its convex relaxation.

    The tasks pay α for what they have outside a shared subspace of dimension h. This is iASO, and
    ASO at β = 0. The relaxation, rASO, is `αη(1+η)·min_M tr(W(ηI + M)⁻¹Wᵀ)` with `η = β/α`, over
    `0 ⪯ M ⪯ I` and `tr M ≤ h`. Neither forms a matrix of features × features.

    Args:
        alpha: The strength on what lies outside the subspace.
        beta: The strength on the whole weight. The relaxation needs it to be positive.
        rank: The dimension of the subspace.
        relaxed: Whether to take the relaxation. Without it a solve has no gap.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[3.0, 0.0], [0.0, 1.0]])
        >>> mtl.SharedSubspace(2.0, 1.0, rank=1, relaxed=False)(w)
        tensor(12.)
    """

    _fields = ("alpha", "beta", "rank", "relaxed")

    def __init__(
        self, alpha: float | Tensor, beta: float | Tensor, rank: int, relaxed: bool = True
    ) -> None:
        super().__init__(alpha, beta, whole_number(rank, "rank", 1), bool(relaxed))

    def __repr__(self) -> str:
        return super().__repr__().replace(", relaxed=True", "")

    def decompose(self, weight: Tensor) -> SubspaceDecomposition:
        """The shared subspace of a weight `(n_tasks, n_features)`, and each task's part in it."""
        x = precise(self._read(weight).detach())
        left, values, right = svd(x)
        h, alpha, beta = self.rank, current(self.alpha), current(self.beta)
        theta, v = right[:h], (left * values)[:, :h]
        # Rounding leaves a weight of rank h with further singular values of this size.
        noise = torch.finfo(weight.dtype).eps * values[0] * len(values) ** 0.5
        ratio = 1 + alpha / beta if beta else inf
        tight = h >= len(values) or values[h] <= noise or values[h - 1] >= ratio * values[h]
        with without_autocast(x):
            found = (theta, v, x - v @ theta, values, self._memberships(values))
        theta, v, specific, values, gamma = (each.to(weight.dtype) for each in found)
        return SubspaceDecomposition(theta, v, specific, values, gamma, bool(tight))


class FixedSubspace(Term, HasBounds):
    """`Σ_i inside_i·‖W·basis_i‖²`, plus `outside` times the squares of the rest of W.

    `basis` has orthonormal rows, and no coefficient is below `least`.
    """

    _fields = ("basis", "inside", "outside", "least")
    _precedence = 0
    basis: Tensor
    inside: Tensor
    outside: float
    least: float

    def __init__(self, basis: Tensor, inside: Tensor, outside: float, least: float) -> None:
        self._set(basis=basis, inside=inside, outside=outside, least=least)

    def _value(self, w: Tensor) -> Tensor:
        return self._form(w, self.inside.to(w), self.outside)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        inside, outside = (1 / (1 + 2 * step * p) for p in (self.inside.to(w), self.outside))
        basis = self.basis.to(w)
        with without_autocast(w):
            return outside * w + (w @ basis.mT * (inside - outside)) @ basis

    def conjugate(self, g: Tensor) -> Tensor | None:
        if self.least == 0:
            return None
        return self._form(g, 1 / self.inside.to(g), 1 / self.outside) / 4

    def _form(self, w: Tensor, inside: Tensor, outside: float) -> Tensor:
        basis = self.basis.to(w)
        with without_autocast(w):
            along = w @ basis.mT
            return (inside * along.square()).sum() + outside * (w - along @ basis).square().sum()

    def finite_conjugate(self) -> bool:
        return self.least > 0

    def strong_convexity(self) -> float:
        return 2 * self.least

    def on_features(self, features: Tensor) -> None:
        """Some columns of the basis are not orthonormal, and the prox needs them to be."""
        return None
