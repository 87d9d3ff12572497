"""Regularizers that consist of others on the same weight, and can do what those can."""

import operator
from collections.abc import Sequence
from functools import reduce

from torch import Tensor

from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasBounds, HasDomain, HasFreeSpace, Limit, Structure
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable, Value
from torchmtl.regularizers._free_space import FreeSpace


class Combination(Value, HasFreeSpace, HasBounds, HasDomain):
    """A sum of `_terms`. Its domain, null space and bounds follow from theirs."""

    _terms: tuple[Regularizer, ...]

    def _set_terms(self, *terms: Regularizer) -> None:
        self._set(_terms=terms, convex=all(term.convex for term in terms))

    def free_space(self, w: Tensor) -> FreeSpace:
        spaces = [ask.free_space(term, w) for term in self._terms]
        return reduce(operator.and_, spaces) if spaces else FreeSpace.on_every_feature(w)

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        return ask.shared_cone(self._terms, w)

    def make_feasible(self, w: Tensor) -> Tensor:
        for term in self._terms:
            w = ask.make_feasible(term, w)
        return w

    def limits(self) -> tuple[Limit, ...]:
        return tuple(limit for term in self._terms for limit in ask.limits(term))

    def finite_conjugate(self) -> bool:
        return any(map(ask.finite_conjugate, self._terms))

    def strong_convexity(self) -> float:
        return sum(map(ask.strong_convexity, self._terms)) if self.convex else 0.0


class Joined(Combination, Separable):
    """A combination with a closed-form prox, which ends with the prox of its last term."""

    @property
    def term(self) -> Regularizer:
        return self._terms[-1]

    def _for_term(self, g: Tensor) -> Tensor:
        """What the last term has to balance at W = 0, given the negative gradient g."""
        return g

    def _with_terms(self, terms: Sequence[Regularizer]) -> Regularizer:
        """The same with other terms. If all but one of several are 0, that one alone."""
        left = [term for term in terms if ask.terms(term)]
        if len(left) == 1 < len(terms):
            return left[0]
        return self._replace(_terms=tuple(terms), convex=all(term.convex for term in terms))

    def __call__(self, w: Tensor) -> Tensor:
        # A constraint must see the weight's own dtype to allow for its rounding.
        return self._value(w)

    def _value(self, w: Tensor) -> Tensor:
        return reduce(operator.add, (term(w) for term in self._terms))

    def dual_norm(self, g: Tensor) -> Tensor | None:
        return self.term.dual_norm(self._for_term(g))

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return ask.feature_scores(self.term, self._for_term(g))

    def feature_steps(self, steps: Tensor) -> Tensor:
        return ask.feature_steps(self.term, steps)

    def precedence(self) -> int:
        return max(map(ask.precedence, self._terms))

    def structure(self) -> frozenset[Structure]:
        return frozenset().union(*map(ask.structure, self._terms))

    def check_shape(self, w: Tensor) -> None:
        for term in self._terms:
            ask.check(term, w)

    def on_features(self, features: Tensor) -> Regularizer | None:
        terms = [own for term in self._terms if (own := ask.restrict(term, features)) is not None]
        return self._with_terms(terms) if len(terms) == len(self._terms) else None

    def majorize(self, w: Tensor) -> Regularizer | None:
        bounds = majorize_each(self._terms, [w] * len(self._terms))
        return None if bounds is None else self._with_terms(bounds)

    def kink(self) -> Regularizer:
        return self._with_terms([ask.kink(term) for term in self._terms])

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer:
        return self._with_terms([ask.with_limit(term, limit, size) for term in self._terms])


def majorize_each(
    members: Sequence[Regularizer], weights: Sequence[Tensor]
) -> list[Regularizer] | None:
    """Each member's bound, or itself if it is convex. None if that changes nothing, or fails."""
    bounds = [ask.majorize(member, w) for member, w in zip(members, weights, strict=True)]
    found = [bound or member for bound, member in zip(bounds, members, strict=True)]
    return found if any(bounds) and all(each.convex for each in found) else None
