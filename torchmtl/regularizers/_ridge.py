"""The ridge, alone and on top of another term."""

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, EntryProx
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasFreeSpace, Limit, Structure
from torchmtl.regularizers._arguments import cast, current, is_zero, per_strength, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Weighted
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import Norm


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


class Ridged(Separable, HasFreeSpace, HasBounds):
    """Any term plus a ridge, which only rescales the point and the step of the term's prox."""

    _fields = ("term", "ridge")
    term: Regularizer
    ridge: Ridge

    def __init__(self, term: Regularizer, ridge: Ridge) -> None:
        self._set(term=term, ridge=ridge, convex=term.convex, _precedence=ask.precedence(term))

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
        return (
            ask.strong_convexity(self.term) + ask.strong_convexity(self.ridge)
            if self.convex
            else 0.0
        )

    def structure(self) -> frozenset[Structure]:
        return ask.structure(self.term)

    def check_shape(self, w: Tensor) -> None:
        ask.check(self.term, w)

    def free_space(self, w: Tensor) -> FreeSpace:
        return ask.free_space(self.term, w) if self._bare else FreeSpace()

    def feature_steps(self, steps: Tensor) -> Tensor:
        return ask.feature_steps(self.term, steps)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return ask.feature_scores(self.term, g)

    def on_features(self, features: Tensor) -> Regularizer | None:
        return self._on(ask.restrict(self.term, features))

    def make_feasible(self, w: Tensor) -> Tensor:
        return ask.make_feasible(self.term, w)

    def majorize(self, w: Tensor) -> Regularizer | None:
        return self._on(ask.majorize(self.term, w))

    def kink(self) -> Regularizer:
        return ask.kink(self.term)

    def limits(self) -> tuple[Limit, ...]:
        return ask.limits(self.term)

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        changed = ask.with_limit(self.term, limit, size)
        return Ridged(changed, self.ridge) if ask.terms(changed) else self.ridge

    @property
    def _bare(self) -> bool:
        """Whether the ridge is 0, as a learnt one may have become."""
        return is_zero(self.ridge.strength)

    def _on(self, term: Regularizer | None) -> Regularizer | None:
        return None if term is None else Ridged(term, self.ridge)
