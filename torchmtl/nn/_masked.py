"""A regularizer on a weight whose entries are partly pinned to 0, by pruning or by a hold."""

from torch import Tensor

from torchmtl._sharding import gather
from torchmtl.regularizers import Composes, HasDomain, Limit, Regularizer, Sum, ask


class Masked(Regularizer, Composes, HasDomain):
    """R(mask·W), with W kept at 0 outside the mask. The mask is of columns or of entries."""

    def __init__(self, regularizer: Regularizer | None, mask: Tensor) -> None:
        self.regularizer, self.mask = regularizer, mask
        self.convex = regularizer is None or regularizer.convex

    def __call__(self, w: Tensor) -> Tensor:
        return (w * 0).sum() if self.regularizer is None else self.regularizer(self._apply(w))

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        if self.regularizer is None:
            return self._apply(w)
        if self.mask.ndim > 1:
            return Sum(self.closed_terms()).prox(w, step)
        return self._apply(self.regularizer.prox(self._apply(w), step))

    def closed_terms(self) -> tuple[Regularizer, ...]:
        terms = () if self.regularizer is None else ask.terms(self.regularizer)
        if terms and self.mask.ndim == 1:
            # A prox leaves columns of zeros alone, so the last term can take the mask in.
            return (*terms[:-1], Masked(terms[-1], self.mask))
        return (*terms, Masked(None, self.mask))

    def precedence(self) -> int:
        return 10

    def make_feasible(self, w: Tensor) -> Tensor:
        return self.prox(w, 0.0)

    def limits(self) -> tuple[Limit, ...]:
        """None under a mask of columns, which leaves no features to choose."""
        if self.regularizer is None or self.mask.ndim == 1:
            return ()
        return ask.limits(self.regularizer)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Masked):
            return NotImplemented
        return other.mask is self.mask and other.regularizer == self.regularizer

    def __hash__(self) -> int:
        return id(self.mask)

    def __repr__(self) -> str:
        return f"Masked({self.regularizer!r})"

    def _apply(self, w: Tensor) -> Tensor:
        return w * gather(self.mask).to(w)
