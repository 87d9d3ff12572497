"""The ridge, alone and on top of another term."""

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, EntryProx
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, current, is_zero, per_strength, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import Norm
from torchmtl.regularizers._wrapper import Wrapper


class Quadratic(Weighted, Separable, HasBounds):
    """The same quadratic form on every column. It has no kink, and a finite conjugate."""

    _precedence = 0

    def __init__(self, strength: float | Tensor) -> None:
        self._set_strength(read_number(strength, "strength"))

    def finite_conjugate(self) -> bool:
        return True


class Ridge(Quadratic):
    """`(s/2)·‖W‖_F²`: it shrinks every weight, and ties no tasks together.

    Args:
        strength: One number.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.Ridge(2.0)(torch.tensor([[3.0, 4.0]]))
        tensor(25.)
    """

    def _value(self, w: Tensor) -> Tensor:
        return w.square().sum() * (self._strength(w) / 2)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.ridge(w, step * self._strength(w))

    def entry_prox(self) -> EntryProx:
        return lambda pull, metric: pull / (metric + self.strength)

    def conjugate(self, g: Tensor) -> Tensor:
        return per_strength(self._read(g).square().sum(), 2 * self.strength).to(g.dtype)

    def strong_convexity(self) -> float:
        return current(self.strength)


class Ridged(Wrapper, Separable):
    """Any term plus a ridge, which only rescales the point and the step of the term's prox."""

    _fields = ("term", "ridge")
    ridge: Ridge

    def __init__(self, term: Regularizer, ridge: Ridge) -> None:
        self._set(term=term, ridge=ridge, convex=term.convex)

    def __call__(self, w: Tensor) -> Tensor:
        # A constraint must see the weight's own dtype to allow for its rounding.
        return self._value(w)

    def _value(self, w: Tensor) -> Tensor:
        return self.term(w) + self.ridge(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        damping = 1 + step * cast(self.ridge.strength, w)
        return self.term.prox(w / damping, step / damping)

    def entry_prox(self) -> EntryProx | None:
        if (bare := ask.entry_prox(self.term)) is None:
            return None
        return lambda pull, metric: bare(pull, metric + self.ridge.strength)

    def column_norms(self) -> tuple[Amount, Amount] | None:
        bare = ask.column_norms(self.term)
        return None if bare is None else (bare[0], bare[1] + self.ridge.strength)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if self._bare:
            return self.term.conjugate(g)
        if isinstance(self.term, Norm):
            return self.ridge.conjugate(self.term.prox(g, 1.0))
        if not self.convex:
            return None
        strength = cast(self.ridge.strength, g)
        best = self.term.prox(g / strength, 1 / strength)
        value = self(best)
        # If rounding has put the maximiser outside a constraint, nothing is known.
        return torch.where(value.isinf(), torch.inf, (g * best).sum() - value)

    def dual_norm(self, g: Tensor) -> Tensor | None:
        return self.term.dual_norm(g)

    def finite_conjugate(self) -> bool:
        return not self._bare or ask.finite_conjugate(self.term)

    def strong_convexity(self) -> float:
        return ask.strong_convexity(self.term) + current(self.ridge.strength) if self.convex else 0

    def free_space(self, w: Tensor) -> FreeSpace:
        return super().free_space(w) if self._bare else FreeSpace()

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        cone = super().free_cone(w)
        return cone if self._bare or cone is None else FreeSpace()

    def kink(self) -> Regularizer:
        return ask.kink(self.term)

    @property
    def _bare(self) -> bool:
        """Whether the ridge is 0, as a learnt one may have become."""
        return is_zero(self.ridge.strength)

    def _around(self, term: Regularizer) -> Regularizer:
        return Ridged(term, self.ridge) if ask.terms(term) else self.ridge
