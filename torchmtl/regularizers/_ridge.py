"""The ridge, alone and on top of another term."""

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount
from torchmtl.regularizers._arguments import current, per_strength, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import Norm


class Quadratic(Weighted):
    """The same quadratic form on every column. It has no kink, and a finite conjugate."""

    _separable = True
    _precedence = 0

    def __init__(self, strength: float | Tensor) -> None:
        self._set_strength(read_number(strength, "strength"))

    @property
    def _finite_conjugate(self) -> bool:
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

    def conjugate(self, g: Tensor) -> Tensor:
        return per_strength(self._read(g).square().sum(), 2 * self.strength).to(g.dtype)

    @property
    def _strong_convexity(self) -> float:
        return current(self.strength)


class Ridged(Term):
    """Any term plus a ridge, which only rescales the point and the step of the term's prox."""

    _fields = ("term", "ridge")
    _separable = True
    term: Regularizer
    ridge: Ridge

    def __init__(self, term: Regularizer, ridge: Ridge) -> None:
        self._set(term=term, ridge=ridge, convex=term.convex, _precedence=term._precedence)

    def __call__(self, w: Tensor) -> Tensor:
        # A constraint must see the weight's own dtype to allow for its rounding.
        return self._value(w)

    def _value(self, w: Tensor) -> Tensor:
        return self.term(w) + self.ridge(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        damping = 1 + step * self.ridge._strength(w)
        return self.term.prox(w / damping, step / damping)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if self.ridge._vanishes:
            return self.term.conjugate(g)
        if isinstance(self.term, Norm):
            return self.ridge.conjugate(self.term.prox(g, 1.0))
        if not self.convex:
            return None
        strength = self.ridge._strength(g)
        best = self.term.prox(g / strength, 1 / strength)
        value = self(best)
        # If rounding has put the maximiser outside a constraint, nothing is known.
        return torch.where(value.isinf(), torch.inf, (g * best).sum() - value)

    def dual_norm(self, g: Tensor) -> Tensor | None:
        return self.term.dual_norm(g)

    @property
    def _finite_conjugate(self) -> bool:
        return not self.ridge._vanishes or self.term._finite_conjugate

    @property
    def _strong_convexity(self) -> float:
        return self.term._strong_convexity + self.ridge._strong_convexity if self.convex else 0.0

    def _check(self, w: Tensor) -> None:
        self.term._check(w)

    def _free_space(self, w: Tensor) -> FreeSpace:
        return self.term._free_space(w) if self.ridge._vanishes else FreeSpace()

    def _feature_steps(self, steps: Tensor) -> Tensor:
        return self.term._feature_steps(steps)

    def _feature_scores(self, g: Tensor) -> Tensor | None:
        return self.term._feature_scores(g)

    def _restrict(self, features: Tensor) -> Regularizer | None:
        return self._on(self.term._restrict(features))

    def _make_feasible(self, w: Tensor) -> Tensor:
        return self.term._make_feasible(w)

    def _majorize(self, w: Tensor) -> Regularizer | None:
        return self._on(self.term._majorize(w))

    def _kink(self) -> Regularizer:
        return self.term._kink()

    def _on(self, term: Regularizer | None) -> Regularizer | None:
        return None if term is None else Ridged(term, self.ridge)
