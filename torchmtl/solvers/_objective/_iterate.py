"""What a method hands back at each step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Iterate:
    """A feasible point, and whatever the method knows that helps to certify it.

    Attributes:
        parts: `(n_parts, n_outputs, n_features)`; the weight is their sum.
        bias: The score at the design's centre.
        n_iter: The iterations so far.
        scores: `term.scores(weight, bias)`, if the method has them.
        derivatives: The method's dual variables, where they beat the loss's derivatives here.
        subgradients: One for each term of the penalty; together they split the gradient.
        residual: The method's own relative residual, for a problem without a gap.
        earlier: The models that a greedy method passed through, smallest first.
        loss: The loss of one of those models, as the method found it.
        dual_point: A nearby point whose derivatives give a better dual bound than this one's.
    """

    parts: Tensor
    bias: Tensor
    n_iter: int = 0
    scores: Tensor | None = None
    derivatives: Tensor | None = None
    subgradients: Tensor | None = None
    residual: float | None = None
    earlier: tuple[Iterate, ...] = ()
    loss: float | None = None
    dual_point: Iterate | None = None

    @property
    def weight(self) -> Tensor:
        return self.parts[0] if len(self.parts) == 1 else self.parts.sum(0)

    def to(self, dtype: torch.dtype) -> Iterate:
        """The point and its dual points in this dtype. Scores are left to be computed in it."""
        derivatives, subgradients = (
            None if own is None else own.to(dtype) for own in (self.derivatives, self.subgradients)
        )
        parts, bias = self.parts.to(dtype), self.bias.to(dtype)
        return Iterate(parts, bias, self.n_iter, None, derivatives, subgradients)

    def restrict(self, features: Tensor) -> Iterate:
        """The same point on a set of features that holds its support."""
        subgradients = None if self.subgradients is None else self.subgradients[..., features]
        parts = self.parts[..., features]
        return replace(self, parts=parts, subgradients=subgradients, dual_point=None)

    def expand(self, features: Tensor, n_features: int) -> Iterate:
        """The inverse of `restrict`."""

        def widen(some: Tensor) -> Tensor:
            return some.new_zeros(*some.shape[:2], n_features).index_copy_(2, features, some)

        subgradients = None if self.subgradients is None else widen(self.subgradients)
        dual_point = (
            None if self.dual_point is None else self.dual_point.expand(features, n_features)
        )
        return replace(
            self, parts=widen(self.parts), subgradients=subgradients, dual_point=dual_point
        )
