"""The penalty that charges less for the largest singular values, and its quadratic bound."""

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
    without_autocast,
)
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term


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


class FixedSubspace(Term, HasBounds):
    """`Σ_i inside_i·‖W·basis_i‖²`, plus `outside` times the squares of the rest of W.

    `basis` has orthonormal rows, and no price is below `least`.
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
