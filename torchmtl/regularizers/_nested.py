"""Sums of norms whose blocks nest, such as the sparse group lasso."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import HasFreeSpace, Structure
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._nesting import Nesting, Nests
from torchmtl.regularizers._norm import Norm, cone_conjugate, dual_norm_by_prox


def nest(terms: list[Regularizer]) -> list[Regularizer]:
    """The terms, with a chain of them joined as one."""
    by_level: dict[int, tuple[Regularizer, Nesting]] = {}
    for term in terms:
        if isinstance(term, Nests) and (place := term.nesting()):
            by_level[place.level] = term, place
    chain: list[tuple[Regularizer, Nesting]] = []
    for _, (term, place) in sorted(by_level.items()):
        if all(earlier.needs in place.keeps for _, earlier in chain):
            chain.append((term, place))
    if len(chain) < 2:
        return terms
    rest = list(terms)
    for term, _ in chain:
        rest.remove(term)
    return [*rest, Nested([term for term, _ in chain])]


class Nested(Separable, Norm, HasFreeSpace):
    """A sum whose prox is that of each norm in turn, from the finest blocks to the coarsest."""

    _fields = ("norms",)
    norms: tuple[Regularizer, ...]

    def __init__(self, norms: Sequence[Regularizer]) -> None:
        self._set(norms=tuple(norms), _precedence=max(map(ask.precedence, norms)))

    def _value(self, w: Tensor) -> Tensor:
        return reduce(operator.add, (norm(w) for norm in self.norms))

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        for norm in self.norms:
            w = norm.prox(w, step)
        return w

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        proxes = [ask.prox_at(norm, step) for norm in self.norms]
        return lambda w: reduce(lambda v, prox: prox(v), proxes, w)

    def conjugate(self, g: Tensor) -> Tensor:
        cone = self.free_cone(g)
        return g.new_zeros(()) if cone is None else cone_conjugate(cone, g)

    def dual_norm(self, g: Tensor) -> Tensor:
        return dual_norm_by_prox(self, self._read(g), self._newton_step).to(g.dtype)

    def _newton_step(self, rest: Tensor) -> Tensor:
        values = (norm.column_values(rest) for norm in self.norms if isinstance(norm, Nests))
        costs = [cost for cost in values if cost is not None]
        if len(costs) < len(self.norms):
            return divide_or_zero(rest.square().sum(), self._value(rest))
        # Each column has a root of its own, and only the largest matters.
        return divide_or_zero(rest.square().sum(0), reduce(operator.add, costs))

    def structure(self) -> frozenset[Structure]:
        return frozenset().union(*map(ask.structure, self.norms))

    def check_shape(self, w: Tensor) -> None:
        for norm in self.norms:
            ask.check(norm, w)

    def free_space(self, w: Tensor) -> FreeSpace:
        return reduce(operator.and_, (ask.free_space(norm, w) for norm in self.norms))

    def free_cone(self, w: Tensor) -> FreeSpace | None:
        return ask.shared_cone(self.norms, w)

    def make_feasible(self, w: Tensor) -> Tensor:
        return reduce(lambda v, norm: ask.make_feasible(norm, v), self.norms, w)

    def feature_steps(self, steps: Tensor) -> Tensor:
        return ask.feature_steps(self.norms[-1], steps)

    def feature_scores(self, g: Tensor) -> Tensor | None:
        scores = []
        for norm in self.norms:
            if (score := ask.feature_scores(norm, g)) is not None:
                scores.append(score)
            if norm is not self.norms[-1]:
                g = ask.prox_at(norm, 1.0)(g)
        return reduce(torch.minimum, scores) if scores else None

    def on_features(self, features: Tensor) -> Regularizer:
        return self._replace(norms=tuple(ask.restrict(norm, features) for norm in self.norms))
