"""The penalty that makes a few singular values cheap, and the others dear."""

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl._numerics import svd
from torchmtl.prox import (
    Amount,
    memberships,
    precise,
    prices,
    singular_values,
)
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term
from torchmtl.regularizers._fixed_subspace import FixedSubspace


class SubspacePenalty(Term, HasBounds):
    """`α·Σ_{i>rank} σ_i² + β·‖W‖_F²`, or its convex relaxation."""

    _precedence = 0
    alpha: float | Tensor
    beta: float | Tensor
    rank: int
    relaxed: bool

    def _read_arguments(
        self, alpha: float | Tensor, beta: float | Tensor, rank: int, relaxed: bool, advice: str
    ) -> None:
        self._set(
            alpha=read_number(alpha, "the strength alpha"),
            beta=read_number(beta, "the strength beta"),
            rank=rank,
            relaxed=relaxed,
            convex=relaxed,
        )
        if relaxed and current(self.beta) == 0 < current(self.alpha):
            raise ValueError(
                "beta is 0, where the relaxation is 0 for every weight; give a positive "
                f"beta{advice}."
            )

    def _value(self, w: Tensor) -> Tensor:
        values = singular_values(w)
        return (self._prices(values) * values.square()).sum()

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

    def _prices(self, values: Tensor) -> Tensor:
        # The memberships minimise the penalty, so its gradient may hold them fixed.
        gamma = self._memberships(values).detach()
        return prices(gamma, cast(self.alpha, values), cast(self.beta, values), self.relaxed)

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
        # The direction of a zero singular value is arbitrary, so it gets no discount.
        inside = torch.where(values > 0, self._prices(values).detach(), outside)
        kept = len(values) if self.relaxed else self.rank
        return FixedSubspace(right[:kept].to(w), inside[:kept].to(w), outside, current(self.beta))

    def times(self, factor: Amount) -> Regularizer:
        if is_zero(factor):
            return self._replace(alpha=0.0, beta=0.0)
        return self._replace(alpha=self.alpha * factor, beta=self.beta * factor)
