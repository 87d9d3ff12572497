"""The value, the prox and the dual norm of a sum, from those of its terms."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchmtl.prox import amount, precise, widen, without_autocast
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasDomain, HasFreeSpace
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Value
from torchmtl.regularizers._coupled import dual_norm_of_sum
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._merge import merge
from torchmtl.regularizers._splitting import alternate, dual_pass


class Merged(Value, HasFreeSpace, HasBounds, HasDomain):
    """A sum of members, which it holds as the fewest terms with closed-form proxes too."""

    _members: tuple[Regularizer, ...]
    _merged: tuple[Regularizer, ...]

    def _merge(self, members: Sequence[Regularizer]) -> None:
        merged = merge(members)
        convex = all(term.convex for term in merged)
        self._set(_members=tuple(members), _merged=merged, convex=convex)

    def __call__(self, w: Tensor) -> Tensor:
        values = [term(w) for term in self._members] or [(widen(w) * 0).sum().to(w.dtype)]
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
        for term in self._merged:
            if term.convex and term.dual_norm(g) is None and term.conjugate(g) is None:
                return None  # A user's term that does not say what it does at 0.
        norms = merge(ask.kinks(self._merged, g))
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
        for term in self._members:
            ask.check(term, w)

    def free_space(self, w: Tensor) -> FreeSpace:
        spaces = (ask.free_space(term, w) for term in self._merged)
        return reduce(operator.and_, spaces, FreeSpace.on_every_feature(w))

    def make_feasible(self, w: Tensor) -> Tensor:
        for term in self._merged:
            w = ask.make_feasible(term, w)
        return w

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        return ask.shared_cone(self._merged, w)
