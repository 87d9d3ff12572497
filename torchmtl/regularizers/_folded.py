"""MCP and SCAD: `L21` near 0, and flat for long columns."""

from typing import ClassVar

from torch import Tensor

from torchmtl.prox import Amount, Fold, check_gamma, root
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, read_number
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._l21 import L21
from torchmtl.regularizers._nesting import IgnoresSigns

# Made once: a training step takes a multiple of it, and a constructor checks its arguments.
_UNIT = L21(1.0)


class FoldedConcave(Separable, HasBounds, IgnoresSigns):
    """A concave function of each column's ℓ2 norm, whose slope falls from `strength` to 0."""

    convex = False
    _fields = ("strength", "gamma")
    _precedence = 4
    # The slope starts to fall at this multiple of the strength.
    _flat: ClassVar[int]
    strength: float | Tensor
    gamma: float | Tensor

    def __init__(self, strength: float | Tensor, gamma: float | Tensor) -> None:
        self._set(strength=read_number(strength, "strength"), gamma=read_number(gamma, "gamma"))
        check_gamma(current(self.gamma), self._flat)

    def _fold(self, like: Tensor) -> Fold:
        return Fold.of(cast(self.strength, like), cast(self.gamma, like), self._flat)

    def _value(self, w: Tensor) -> Tensor:
        return self._fold(w).value(root(w.square().sum(0))).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self._fold(w).prox(w, step)

    @property
    def _vanishes(self) -> bool:
        return is_zero(self.strength)

    def dual_norm(self, g: Tensor) -> Tensor:
        return L21(self.strength).dual_norm(g)

    def kink(self) -> L21:
        return L21(self.strength)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return L21(self.strength).feature_scores(g)

    def majorize(self, w: Tensor) -> Regularizer:
        return multiply(_UNIT, self._fold(w).slope(w.norm(dim=0)))

    def at_strength(self, factor: float) -> Regularizer:
        return self._replace(strength=self.strength * factor)


class MCP(FoldedConcave):
    """The minimax concave penalty on each column's ℓ2 norm: `L21` without its bias.

    A column of length r costs `s·r − r²/(2γ)` up to `r = γ·s`, and no more beyond. It is not
    convex, so a solve finds a stationary point and has no gap. A path varies s and keeps γ.

    Args:
        strength: One number: the slope at 0.
        gamma: A positive number. The larger it is, the nearer the penalty is to `L21`. The usual 3
            suits the squared loss on features of unit variance.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.MCP(1.0, gamma=3.0).prox(torch.tensor([[0.5, 2.0, 4.0]]), 1.0)
        tensor([[0.0000, 1.5000, 4.0000]])
    """

    _flat = 0

    def __init__(self, strength: float | Tensor, gamma: float | Tensor = 3.0) -> None:
        super().__init__(strength, gamma)

    def times(self, factor: Amount) -> Regularizer:
        if is_zero(factor):
            return self._replace(strength=0.0)
        return self._replace(strength=self.strength * factor, gamma=self.gamma / factor)


class SCAD(FoldedConcave):
    """The smoothly clipped absolute deviation of each column's ℓ2 norm.

    It is `L21(s)` for columns up to a length of s. From there its slope falls, to 0 at `γ·s`. It is
    not convex, so a solve finds a stationary point and has no gap. A path varies s and keeps γ.

    Args:
        strength: One number: the slope at 0.
        gamma: A number above 1. The usual 3.7 suits the squared loss on features of unit variance.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.SCAD(1.0, gamma=3.0)(torch.tensor([[0.5, 9.0]]))
        tensor(2.5000)
    """

    _flat = 1

    def __init__(self, strength: float | Tensor, gamma: float | Tensor = 3.7) -> None:
        super().__init__(strength, gamma)
