"""Alternating structure optimization: a subspace of the features that all tasks share."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import svd
from torchmtl.prox import (
    precise,
    whole_number,
    without_autocast,
)
from torchmtl.regularizers._arguments import current
from torchmtl.regularizers._subspace_penalty import SubspacePenalty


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
        rank = whole_number(rank, "rank", 1)
        self._read_arguments(alpha, beta, rank, bool(relaxed), advice=", or relaxed=False")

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
