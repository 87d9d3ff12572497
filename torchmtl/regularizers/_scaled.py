"""A multiple of a regularizer that has no strength of its own to scale."""

from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import (
    HasBounds,
    HasDomain,
    HasFreeSpace,
    Limit,
    SelectsFeatures,
    StepsPerFeature,
    Structure,
)
from torchmtl.regularizers._arguments import cast, current, is_zero
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import Value, show
from torchmtl.regularizers._free_space import FreeSpace


class Scaled(Value, SelectsFeatures, StepsPerFeature, HasFreeSpace, HasBounds, HasDomain):
    """`factor·R` for a user's regularizer and a positive factor. It can do what R can."""

    _fields = ("term", "factor")
    term: Regularizer
    factor: Amount

    def __init__(self, term: Regularizer, factor: Amount) -> None:
        self._set(term=term, factor=factor, convex=term.convex)

    def __repr__(self) -> str:
        return f"{show(self.factor)} * {self.term!r}"

    def __call__(self, w: Tensor) -> Tensor:
        return self.term(w) * cast(self.factor, w)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        return self.term.prox(w, step * cast(self.factor, w))

    def conjugate(self, g: Tensor) -> Tensor | None:
        factor = cast(self.factor, g)
        value = self.term.conjugate(g / factor)
        return None if value is None else value * factor

    def dual_norm(self, g: Tensor) -> Tensor | None:
        return self.term.dual_norm(g / cast(self.factor, g))

    def closed_terms(self) -> tuple[Regularizer, ...]:
        inner = ask.terms(self.term)
        return tuple(self if each is self.term else multiply(each, self.factor) for each in inner)

    def precedence(self) -> int:
        return ask.precedence(self.term)

    def times(self, factor: Amount) -> Regularizer:
        return multiply(self.term, factor if is_zero(factor) else factor * self.factor)

    def structure(self) -> frozenset[Structure]:
        return ask.structure(self.term)

    def check_shape(self, w: Tensor) -> None:
        ask.check(self.term, w)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return ask.feature_scores(self.term, g / cast(self.factor, g))

    def on_features(self, features: Tensor) -> Regularizer | None:
        return self._of(ask.restrict(self.term, features))

    def feature_steps(self, steps: Tensor) -> Tensor:
        return ask.feature_steps(self.term, steps)

    def free_space(self, w: Tensor) -> FreeSpace:
        return ask.free_space(self.term, w)

    def strong_convexity(self) -> float:
        return ask.strong_convexity(self.term) * current(self.factor)

    def finite_conjugate(self) -> bool:
        return ask.finite_conjugate(self.term)

    def majorize(self, w: Tensor) -> Regularizer | None:
        return self._of(ask.majorize(self.term, w))

    def kink(self) -> Regularizer | None:
        return self._of(ask.kink(self.term))

    def make_feasible(self, w: Tensor) -> Tensor:
        return ask.make_feasible(self.term, w)

    def limits(self) -> tuple[Limit, ...]:
        return ask.limits(self.term)

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer | None:
        return self._of(ask.with_limit(self.term, limit, size))

    def _of(self, term: Regularizer | None) -> Regularizer | None:
        return None if term is None else multiply(term, self.factor)
