"""Folded concave penalties, such as MCP and SCAD: a norm near 0, and flat for long columns."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from torchmtl.prox import Amount, Spline, check_gamma, root
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._l21 import L21
from torchmtl.regularizers._norm import BlockNorm


class FoldedConcave(Separable, HasBounds):
    """A concave function of a norm of each column, whose slope falls from `strength` to 0."""

    convex = False
    _ignores_signs = True
    # That norm at strength 1. A training step takes a multiple of it, which needs no checks.
    _norm: ClassVar[BlockNorm]
    strength: float | Tensor

    @abstractmethod
    def _slopes(self, w: Tensor) -> Tensor:
        """The function's slope at the norm of each column."""

    def majorize(self, w: Tensor) -> Regularizer:
        return self._norm.times(self._slopes(w))

    def _tangent(self) -> BlockNorm:
        return self._norm._replace(strength=self.strength)

    def kink(self) -> Regularizer:
        return self._tangent()

    def dual_norm(self, g: Tensor) -> Tensor:
        return self._tangent().dual_norm(g)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return self._tangent().feature_scores(g)


class SplinePenalty(FoldedConcave):
    """A quadratic spline in each column's ℓ2 norm, which is flat from `gamma·strength` on."""

    _fields = ("strength", "gamma")
    _precedence = 4
    _norm = L21(1.0)
    # The slope starts to fall at this multiple of the strength.
    _knot: ClassVar[int]
    gamma: float | Tensor

    def __init__(self, strength: float | Tensor, gamma: float | Tensor) -> None:
        self._set(strength=read_number(strength, "strength"), gamma=read_number(gamma, "gamma"))
        check_gamma(current(self.gamma), self._knot)

    def _spline(self, like: Tensor) -> Spline:
        return Spline.of(cast(self.strength, like), cast(self.gamma, like), self._knot)

    def _value(self, w: Tensor) -> Tensor:
        return self._spline(w).value(root(w.square().sum(0))).sum()

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self._spline(w).prox(w, step)

    def _slopes(self, w: Tensor) -> Tensor:
        return self._spline(w).slope(w.norm(dim=0))

    @property
    def _vanishes(self) -> bool:
        return is_zero(self.strength)

    def at_strength(self, factor: float) -> Regularizer:
        return self._replace(strength=self.strength * factor)


class MCP(SplinePenalty):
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

    _knot = 0

    def __init__(self, strength: float | Tensor, gamma: float | Tensor = 3.0) -> None:
        super().__init__(strength, gamma)

    def times(self, factor: Amount) -> Regularizer:
        if is_zero(factor):
            return self._replace(strength=0.0)
        return self._replace(strength=self.strength * factor, gamma=self.gamma / factor)


class SCAD(SplinePenalty):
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

    _knot = 1

    def __init__(self, strength: float | Tensor, gamma: float | Tensor = 3.7) -> None:
        super().__init__(strength, gamma)
