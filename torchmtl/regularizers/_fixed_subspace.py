"""What is left of a shared-subspace penalty once the subspace is held fixed."""

from torch import Tensor

from torchmtl.prox import Amount, without_autocast
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._builtin import Term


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
