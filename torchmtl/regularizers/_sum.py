"""Several regularizers on the same weight."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchmtl.prox import Amount, amount, precise, widen, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasDomain, HasFreeSpace, Limit
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._coupled import dual_norm_of_sum
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._merge import merge
from torchmtl.regularizers._splitting import alternate, dual_pass


class Sum(Value, HasFreeSpace, HasBounds, HasDomain):
    """`R₁(W) + R₂(W) + …`, which is what `a + b` makes.

    The prox has a closed form for like terms, for anything plus `Ridge`, and for sums of `L1`,
    `L1Inf`, `L21` and one `GroupLasso`. Otherwise, as for `Trace + L1`, `prox` and `dual_norm`
    iterate, and give a `ConvergenceWarning` if they end short. The solvers and the optimizer do
    not call them: they work with the terms.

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
    _merged: tuple[Regularizer, ...]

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
        merged = merge(flat)
        self._set(terms=tuple(flat), _merged=merged, convex=all(term.convex for term in merged))

    def __repr__(self) -> str:
        if len(self.terms) < 2:
            return f"Sum({list(self.terms)!r})"
        return " + ".join(map(repr, self.terms))

    def __call__(self, w: Tensor) -> Tensor:
        values = [term(w) for term in self.terms] or [(widen(w) * 0).sum().to(w.dtype)]
        return reduce(operator.add, values)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        x, terms = widen(w), self._merged
        if len(terms) == 1:
            return terms[0].prox(w, step)
        step = amount(step, x, x.shape[1], "step")
        if not terms:
            return w.clone()
        result = alternate(partial(dual_pass, terms, x, step), x, len(terms), self)
        return ask.make_feasible(self, result).to(w.dtype)

    def conjugate(self, g: Tensor) -> Tensor | None:
        if not self._merged:
            return g.new_zeros(())
        return self._merged[0].conjugate(g) if len(self._merged) == 1 else None

    def dual_norm(self, g: Tensor) -> Tensor | None:
        """The least m with g ∈ m·∂R(0). If that takes iterations, an upper bound within 1e-6."""
        if len(self._merged) == 1:
            return self._merged[0].dual_norm(g)
        kinks = []
        for term in self._merged:
            if term.dual_norm(g) is not None:
                kinks.append(ask.kink(term))
            elif term.convex and term.conjugate(g) is None:
                return None  # A user's term that does not say what it does at 0.
        norms = merge(kinks)
        if len(norms) < 2:
            return norms[0].dual_norm(g) if norms else None
        x = precise(widen(g))
        with torch.no_grad(), without_autocast(x):
            return dual_norm_of_sum([ask.for_solving(norm, x) for norm in norms], x).to(g.dtype)

    def finite_conjugate(self) -> bool:
        return any(ask.finite_conjugate(term) for term in self._merged)

    def closed_terms(self) -> tuple[Regularizer, ...]:
        return self._merged

    def check_shape(self, w: Tensor) -> None:
        for term in self.terms:
            ask.check(term, w)

    def free_space(self, w: Tensor) -> FreeSpace:
        spaces = (ask.free_space(term, w) for term in self._merged)
        return reduce(operator.and_, spaces, FreeSpace.on_every_feature(w))

    def make_feasible(self, w: Tensor) -> Tensor:
        for term in self._merged:
            w = ask.make_feasible(term, w)
        return w

    def limits(self) -> tuple[Limit, ...]:
        return tuple(limit for term in self._merged for limit in ask.limits(term))

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        return Sum([ask.with_limit(term, limit, size) for term in self.terms])

    def majorize(self, w: Tensor) -> Regularizer | None:
        bounds = majorize_each(self.terms, [w] * len(self.terms))
        return None if bounds is None else Sum(bounds)

    def times(self, factor: Amount) -> Regularizer:
        return Sum([multiply(term, factor) for term in self.terms])


def majorize_each(
    members: Sequence[Regularizer], weights: Sequence[Tensor]
) -> list[Regularizer] | None:
    """Each member's bound, or itself if it is convex. None if that changes nothing, or fails."""
    bounds = [ask.majorize(member, w) for member, w in zip(members, weights, strict=True)]
    found = [bound or member for bound, member in zip(bounds, members, strict=True)]
    return found if any(bounds) and all(each.convex for each in found) else None
