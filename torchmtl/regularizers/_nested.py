"""Sums of block norms whose blocks nest, such as the sparse group lasso."""

import operator
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import BlockNorm, Norm

MAX_NEWTON_STEPS = 100


class Nested(Norm):
    """A sum whose prox is that of each norm in turn, from the finest blocks to the coarsest.

    That holds because no later prox takes a subgradient away from an earlier norm: each keeps the
    signs, which is all that `L1` sees, and those after `L1Inf` only scale whole columns.
    """

    _fields = ("norms",)
    norms: tuple[BlockNorm, ...]

    def __init__(self, norms: Sequence[BlockNorm]) -> None:
        precedence = max(norm._precedence for norm in norms)
        self._set(norms=tuple(norms), _separable=norms[-1]._separable, _precedence=precedence)

    def _value(self, w: Tensor) -> Tensor:
        return reduce(operator.add, (norm._value(w) for norm in self.norms))

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        for norm in self.norms:
            w = norm._prox(w, step)
        return w

    def dual_norm(self, g: Tensor) -> Tensor:
        """The least step at which the prox of `g` is 0, from above and exact to rounding.

        The length of that prox is convex in the step, so Newton's method climbs to its root.
        """
        x = self._read(g).detach()
        x = x - self._free_space(x).project(x)
        # At unit size, the square of what is left near the root cannot underflow.
        size = x.abs().amax()
        x = divide_or_zero(x, size)
        step, rest = x.new_zeros(()), x
        for _ in range(MAX_NEWTON_STEPS):
            step = (step + self._newton_step(rest)) * (1 + 4 * torch.finfo(x.dtype).eps)
            rest = self._prox(x, step)
            if not rest.abs().amax() > 0:
                break
        else:
            step = step + reduce(torch.maximum, (norm.dual_norm(rest) for norm in self.norms))
        return (step * size).to(g.dtype)

    def _newton_step(self, rest: Tensor) -> Tensor:
        if self.norms[-1]._count_blocks(rest)[1] != "features":
            return divide_or_zero(rest.square().sum(), self._value(rest))
        # Each column has a root of its own, and only the largest matters.
        costs = reduce(operator.add, (norm._costs(rest) for norm in self.norms))
        return divide_or_zero(rest.square().sum(0), costs).amax()

    def _check(self, w: Tensor) -> None:
        for norm in self.norms:
            norm._check(w)

    def _free_space(self, w: Tensor) -> FreeSpace:
        return reduce(operator.and_, (norm._free_space(w) for norm in self.norms))

    def _feature_steps(self, steps: Tensor) -> Tensor:
        return self.norms[-1]._feature_steps(steps)

    def _feature_scores(self, g: Tensor) -> Tensor | None:
        scores = []
        for norm in self.norms:
            if (score := norm._feature_scores(g)) is not None:
                scores.append(score)
            if norm is not self.norms[-1]:
                g = norm._prox(g, 1.0)
        return reduce(torch.minimum, scores)

    def _restrict(self, features: Tensor) -> Regularizer:
        return self._replace(norms=tuple(norm._restrict(features) for norm in self.norms))
