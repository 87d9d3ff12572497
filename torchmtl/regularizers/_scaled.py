"""A multiple of a regularizer that has no strength of its own to scale."""

from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._arguments import cast, current, is_zero
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import show
from torchmtl.regularizers._wrapper import Wrapper


class Scaled(Wrapper):
    """`factor·R` for a positive factor."""

    _fields = ("term", "factor")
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

    def times(self, factor: Amount) -> Regularizer:
        return multiply(self.term, factor if is_zero(factor) else factor * self.factor)

    def at_strength(self, factor: float) -> Regularizer:
        return self._around(ask.at_strength(self.term, factor))

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return ask.feature_scores(self.term, g / cast(self.factor, g))

    def strong_convexity(self) -> float:
        return ask.strong_convexity(self.term) * current(self.factor)

    def _around(self, term: Regularizer) -> Regularizer:
        return multiply(term, self.factor)
