"""The regularizer's side of the objective, in the one form that every method works with."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl.regularizers import (
    FreeBlock,
    FreeSpace,
    HasFreeSpace,
    Regularizer,
    SelectsFeatures,
    StepsPerFeature,
    ask,
    join_limit,
    sweep,
)


class Unpenalized(Regularizer, HasFreeSpace, StepsPerFeature, SelectsFeatures):
    """R = 0, the one term of a part without a regularizer."""

    def __call__(self, w: Tensor) -> Tensor:
        return w.new_zeros(())

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        return w

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace((FreeBlock(w.new_ones(w.shape[1], dtype=torch.bool)),))

    def on_features(self, features: Tensor) -> Regularizer:
        return self


class Penalty:
    """The weight is a sum of parts, and each part is under a sum of terms with closed-form proxes.

    Parts are stacked as `(n_parts, n_outputs, n_features)`, and the terms' subgradients likewise.

    Attributes:
        groups: The terms of each part.
        terms: All of them, in that order.
        spans: Each part's slice of `terms`.
    """

    def __init__(self, groups: Sequence[Sequence[Regularizer]]) -> None:
        self.groups = tuple(tuple(group) or (Unpenalized(),) for group in groups)
        self.terms = tuple(term for group in self.groups for term in group)
        self.spans: list[slice] = []
        for group in self.groups:
            start = self.spans[-1].stop if self.spans else 0
            self.spans.append(slice(start, start + len(group)))
        self.convex = all(term.convex for term in self.terms)

    @classmethod
    def of(cls, regularizer: Regularizer | None, like: Tensor) -> Penalty:
        """The penalty of a user's regularizer, for weights like `like`."""
        if regularizer is None:
            return cls([()])
        if not isinstance(regularizer, Regularizer):
            raise TypeError(
                f"regularizer is {regularizer!r}; give a Regularizer such as L21(0.1), or None."
            )
        ask.check(regularizer, like)
        parts = ask.parts(regularizer).values() or [regularizer]
        groups = [[ask.for_solving(term, like) for term in ask.terms(part)] for part in parts]
        return cls([join_limit(group, like) for group in groups])

    @property
    def closed_form(self) -> bool:
        """Whether `prox` is exact in one sweep."""
        return len(self.terms) == len(self.groups)

    @property
    def vanishes(self) -> bool:
        """Whether some part is unpenalised, and so can hold the whole weight."""
        return any(isinstance(term, Unpenalized) for term in self.terms)

    def is_coercive(self, like: Tensor) -> bool:
        """Whether it is known to grow without bound in every direction."""
        grows = all(
            any(own.dual_norm(like) is not None or ask.strong_convexity(own) > 0 for own in group)
            for group in self.groups
        )
        return grows and self.convex and not self.free_space(like).blocks

    def computes_in(self, like: Tensor) -> bool:
        """Whether a weight like this keeps its dtype. A user's constants may be wider."""
        try:
            for term in (term for term in self.terms if not ask.is_all_builtin(term)):
                results = (
                    term(like),
                    term.prox(like, 1.0),
                    term.dual_norm(like),
                    term.conjugate(like),
                )
                if any(getattr(each, "dtype", None) == torch.float64 for each in results):
                    return False
        except RuntimeError:
            return False
        return True

    def value(self, parts: Tensor) -> Tensor:
        values = [term(parts[index]) for index, group in enumerate(self.groups) for term in group]
        return reduce(operator.add, values)

    def steps(self, desired: Tensor) -> list[Tensor]:
        """For each part, the nearest steps to one for each feature that all its terms take."""
        return [_common_steps(group, desired) for group in self.groups]

    def prox(
        self, parts: Tensor, steps: Sequence[Tensor], subgradients: Tensor | None, sweeps: int = 1
    ) -> tuple[Tensor, Tensor | None]:
        """Each part's prox. A sum of terms alternates on its subgradients, from where they were."""
        if self.closed_form:
            return stack([t.prox(parts[i], steps[i]) for i, t in enumerate(self.terms)]), None
        if subgradients is None:
            subgradients = parts.new_zeros(len(self.terms), *parts.shape[1:])
        results: list[Tensor] = []
        found: list[Tensor] = []
        for part, step, group, span in zip(parts, steps, self.groups, self.spans, strict=True):
            own: Sequence[Tensor] = subgradients[span].unbind()
            for _ in range(sweeps if len(group) > 1 else 1):
                result, own = sweep(group, part, step, own)
            results.append(result)
            found.extend(own)
        return stack(results), torch.stack(found)

    def make_feasible(self, parts: Tensor) -> Tensor:
        return stack(
            [
                reduce(lambda w, term: ask.make_feasible(term, w), group, parts[index])
                for index, group in enumerate(self.groups)
            ]
        )

    def free_space(self, like: Tensor) -> FreeSpace:
        """The null space: the directions of the whole weight along which it is constant."""
        spaces = [
            reduce(operator.and_, (ask.free_space(term, like) for term in group))
            for group in self.groups
        ]
        return reduce(operator.or_, spaces)

    def feature_scores(self, neg_gradient: Tensor) -> Tensor | None:
        """At most 1 for a feature that may stay 0 in every part; None if a part has no zeros."""
        scores = []
        for group in self.groups:
            own = [
                score
                for term in group
                if (score := ask.feature_scores(term, neg_gradient)) is not None
            ]
            if not own:
                return None
            scores.append(reduce(torch.minimum, own))
        return reduce(torch.maximum, scores)

    def restrict(self, features: Tensor) -> Penalty | None:
        """The penalty of `weight[:, features]`, if every term knows it."""
        groups = [[ask.restrict(term, features) for term in group] for group in self.groups]
        known = [[term for term in group if term is not None] for group in groups]
        return Penalty(known) if sum(map(len, known)) == len(self.terms) else None


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.stack`, without a copy for a single tensor."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))


def _common_steps(group: Sequence[Regularizer], desired: Tensor) -> Tensor:
    steps = desired
    for term in group:
        steps = ask.feature_steps(term, steps)
        if steps.ndim == 0:
            return steps
    # Two different groupings of the features may undo each other's ties.
    agreed = all(torch.equal(ask.feature_steps(term, steps), steps) for term in group[:-1])
    return steps if agreed else steps.amin()
