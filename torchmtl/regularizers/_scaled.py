"""A multiple of a regularizer that has no strength of its own to scale."""

from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers._arguments import cast, is_zero
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value, show


class Scaled(Value):
    """`factor·R` for a user's regularizer and a positive factor."""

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

    def _times(self, factor: Amount) -> Regularizer:
        return self.term._times(factor if is_zero(factor) else factor * self.factor)
