"""The constraint that no weight is negative, alone and under another term."""

import torch
from torch import Tensor

from torchmtl._opting import is_builtin
from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Term
from torchmtl.regularizers._combination import Joined
from torchmtl.regularizers._constraint import Constraint, indicator
from torchmtl.regularizers._free_space import FreeSpace, cone_conjugate
from torchmtl.regularizers._norm import Nesting, Nests, Pattern


class NonNegative(Constraint, Separable, Nests):
    """The constraint that every weight is at least 0. The bias stays free.

    Added to a norm on entries, columns, rows or groups, or to `Fused`, its prox has a closed form.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> (mtl.NonNegative() + mtl.L21(1.0)).prox(torch.tensor([[3.0], [-4.0]]), 1.0)
        tensor([[2.],
                [0.]])
    """

    _fields = ()
    # The highest of all: any term after it could leave a weight below 0.
    _precedence = 8

    def _value(self, w: Tensor) -> Tensor:
        return indicator(w, (w < 0).any())

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return w.clamp_min(0)

    def conjugate(self, g: Tensor) -> Tensor:
        return cone_conjugate(FreeSpace.on_every_feature(g), g)

    def free_cone(self, w: Tensor) -> FreeSpace:
        return FreeSpace.on_every_feature(w)

    def nesting(self) -> Nesting:
        return Nesting(10, needs=Pattern.SIGNS, keeps=Pattern.SIGNS | Pattern.ORDER)

    def column_values(self, w: Tensor) -> Tensor:
        return torch.zeros_like(w[0])

    def plus(self, other: Regularizer) -> Regularizer | None:
        if not (is_builtin(type(self)) and is_builtin(type(other))):
            return None
        if isinstance(other, NonNegative | Clamped):
            return other
        return Clamped(other) if isinstance(other, Term) and other._ignores_signs else None


class Clamped(Joined):
    """`NonNegative` plus a term that only sees the sizes of the entries, and grows with them."""

    _fields = ("term",)

    def __init__(self, term: Regularizer) -> None:
        self._set_terms(NonNegative(), term)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return self.term.prox(w.clamp_min(0), step)

    def _for_term(self, g: Tensor) -> Tensor:
        return g.clamp_min(0)

    def conjugate(self, g: Tensor) -> Tensor | None:
        value = self.term.conjugate(g.clamp_min(0))
        return None if value is None else value + cone_conjugate(self.free_cone(g), g)

    def free_cone(self, w: Tensor) -> FreeSpace:
        return ask.free_space(self.term, w)

    def kink(self) -> Regularizer:
        return NonNegative() if isinstance(self.term, Constraint) else super().kink()
