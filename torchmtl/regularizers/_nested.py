"""Sums of norms whose blocks nest, such as the sparse group lasso."""

import operator
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._combination import Joined
from torchmtl.regularizers._free_space import cone_conjugate, unpenalised_part
from torchmtl.regularizers._norm import Nesting, Nests, Norm

MAX_NEWTON_STEPS = 100


def nest(terms: list[Regularizer]) -> list[Regularizer]:
    """The terms, with those that nest joined as one."""
    by_position: dict[int, tuple[Regularizer, Nesting]] = {}
    for term in terms:
        if isinstance(term, Nests) and (place := term.nesting()):
            by_position[place.position] = term, place
    chain: list[tuple[Regularizer, Nesting]] = []
    for _, (term, place) in sorted(by_position.items()):
        if all(earlier.needs in place.keeps for _, earlier in chain):
            chain.append((term, place))
    if len(chain) < 2:
        return terms
    rest = list(terms)
    for term, _ in chain:
        rest.remove(term)
    return [*rest, Nested([term for term, _ in chain])]


class TreeNorm(Separable, Norm, Nests):
    """A norm over blocks that nest. Its prox has a closed form, but its dual norm has none."""

    def dual_norm(self, g: Tensor) -> Tensor:
        """The least step at which the prox of `g` is 0, from above, and exact to rounding.

        The length of that prox is convex in the step, so Newton's method climbs to its root.
        """
        x = self._read(g).detach()
        x = x - unpenalised_part(ask.free_space(self, x), self.free_cone(x), x)
        # At unit size, the square of what is left near the root cannot underflow.
        size = x.abs().amax()
        x = divide_or_zero(x, size)
        step, rise = x.new_zeros(()), self._newton_steps(self.make_feasible(x)).amax()
        for _ in range(MAX_NEWTON_STEPS):
            step = (step + rise) * (1 + 4 * torch.finfo(x.dtype).eps)
            rise = self._newton_steps(self._prox(x, step)).amax()
            if not rise > 0:
                return (step * size).to(g.dtype)
        return ((step + rise) * torch.inf).to(g.dtype)

    def _newton_steps(self, rest: Tensor) -> Tensor:
        """The squared length of a prox over its norm: for each column, if it has its own root."""
        if (costs := self.column_values(rest)) is None:
            return divide_or_zero(rest.square().sum(), self._value(rest))
        return divide_or_zero(rest.square().sum(0), costs)


class Nested(Joined, TreeNorm):
    """A sum whose prox is that of each norm in turn, from the finest blocks to the coarsest."""

    _fields = ("norms",)
    dual_norm = TreeNorm.dual_norm

    def __init__(self, norms: Sequence[Regularizer]) -> None:
        self._set_terms(*norms)
        self._set(_separable=all(getattr(norm, "_separable", False) for norm in norms))

    @property
    def norms(self) -> tuple[Regularizer, ...]:
        return self._terms

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        for norm in self.norms:
            w = ask.prox_at(norm, step)(w)
        return w

    def conjugate(self, g: Tensor) -> Tensor:
        cone = self.free_cone(g)
        return g.new_zeros(()) if cone is None else cone_conjugate(cone, g)

    def column_values(self, w: Tensor) -> Tensor | None:
        values = (norm.column_values(w) for norm in self.norms if isinstance(norm, Nests))
        costs = [cost for cost in values if cost is not None]
        return reduce(operator.add, costs) if len(costs) == len(self.norms) else None

    def feature_scores(self, g: Tensor) -> Tensor | None:
        scores = []
        for norm in self.norms:
            if (score := ask.feature_scores(norm, g)) is not None:
                scores.append(score)
            if norm is not self.term:
                g = ask.prox_at(norm, 1.0)(g)
        return reduce(torch.minimum, scores) if scores else None
