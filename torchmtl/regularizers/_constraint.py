"""Regularizers that are 0 on a set and infinite outside it."""

from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchmtl._opting import is_builtin
from torchmtl.prox import Amount, whole_number
from torchmtl.regularizers._abilities import Limit
from torchmtl.regularizers._arguments import is_zero
from torchmtl.regularizers._base import Regularizer, multiply
from torchmtl.regularizers._builtin import Term


class Constraint(Term):
    """The prox is the projection at every step, and a multiple is the same constraint."""

    def __call__(self, w: Tensor) -> Tensor:
        # A projection that is stored in w's dtype must count as inside, so `_value` sees that.
        self._read(w)
        return self._value(w).to(w.dtype)

    def times(self, factor: Amount) -> Regularizer | None:
        return None if is_zero(factor) else self


class Counted(Constraint):
    """At most so many features or factors. The one argument is that number."""

    convex = False
    _counts: ClassVar[Literal["features", "rank"]]

    def make_feasible(self, w: Tensor) -> Tensor:
        return self._prox(w, 0.0)

    def limits(self) -> tuple[Limit, ...]:
        return (Limit(self._counts, self._size),)

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer | None:
        if limit.of != self._counts:
            return None
        if size is None:
            return multiply(self, 0.0)
        return self._replace(**{self._fields[0]: whole_number(size, self._fields[0], 0)})

    def plus(self, other: Regularizer) -> Regularizer | None:
        if not (isinstance(other, Counted) and is_builtin(type(other))):
            return None
        (limit,) = other.limits()
        return other.with_limit(Limit(self._counts, self._size), min(self._size, limit.size))

    @property
    def _size(self) -> int:
        size: int = getattr(self, self._fields[0])
        return size


def indicator(w: Tensor, outside: Tensor) -> Tensor:
    """0 or infinity, with the gradient 0; NaN if `w` holds one."""
    return (w * 0).sum() + torch.where(outside, torch.inf, w.new_zeros(()))
