"""Several regularizers on the same weight."""

from collections.abc import Sequence

from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import Limit
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._merged import Merged


class Sum(Merged):
    """`R₁(W) + R₂(W) + …`, which is what `a + b` makes.

    The prox has a closed form for like terms, for anything plus `Ridge`, for sums of `L1`, `L1Inf`,
    `L21` and one `GroupLasso`, and for those with `NonNegative` or `Fused`. Otherwise, as for
    `Trace + L1`, `prox` and `dual_norm` iterate, and give a `ConvergenceWarning` if they end short.
    The solvers and the optimizer do not call them: they work with the terms.

    Args:
        terms: The regularizers. With none, the penalty is 0.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.L21(0.1) + 2 * mtl.Ridge(0.1)
        L21(0.1) + Ridge(0.2)
        >>> _ == mtl.Sum([mtl.L21(0.1), mtl.Ridge(0.2)])
        True
    """

    _fields = ("terms",)
    terms: tuple[Regularizer, ...]

    def __init__(self, terms: Sequence[Regularizer]) -> None:
        if isinstance(terms, Regularizer):
            raise TypeError(f"terms is {terms!r}; give a list of regularizers.")
        flat: list[Regularizer] = []
        for term in terms:
            if not isinstance(term, Regularizer):
                raise TypeError(f"terms holds {term!r}; give regularizers such as L21(0.1).")
            if ask.parts(term):
                raise TypeError(
                    f"{term!r} cannot be a term of a sum. Add the other term to its parts, as in "
                    "Decomposed(shared=L21(a) + Ridge(b), own=L1(c))."
                )
            flat += term.terms if isinstance(term, Sum) else [term]
        self._set(terms=tuple(flat))
        self._merge(flat)

    def __repr__(self) -> str:
        if len(self.terms) < 2:
            return f"Sum({list(self.terms)!r})"
        return " + ".join(map(repr, self.terms))

    def limits(self) -> tuple[Limit, ...]:
        return tuple(limit for term in self._merged for limit in ask.limits(term))

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        return Sum([ask.with_limit(term, limit, size) for term in self.terms])

    def majorize(self, w: Tensor) -> Regularizer | None:
        bounds = majorize_each(self.terms, [w] * len(self.terms))
        return None if bounds is None else Sum(bounds)

    def at_strength(self, factor: float) -> Regularizer:
        return Sum([ask.at_strength(term, factor) for term in self.terms])

    def times(self, factor: Amount) -> Regularizer:
        return Sum([multiply(term, factor) for term in self.terms])


def majorize_each(
    members: Sequence[Regularizer], weights: Sequence[Tensor]
) -> list[Regularizer] | None:
    """Each member's bound, or itself if it is convex. None if that changes nothing, or fails."""
    bounds = [ask.majorize(member, w) for member, w in zip(members, weights, strict=True)]
    found = [bound or member for bound, member in zip(bounds, members, strict=True)]
    return found if any(bounds) and all(each.convex for each in found) else None
