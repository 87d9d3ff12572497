"""Regularizers that are 0 on a set and infinite outside it."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmtl._opting import is_builtin
from torchmtl.prox import Amount, whole_number
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import Limit
from torchmtl.regularizers._arguments import is_zero
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term


class Constraint(Term):
    """The prox is the projection at every step, and a multiple is the same constraint."""

    def __call__(self, w: Tensor) -> Tensor:
        # A projection that is stored in w's dtype must count as inside, so `_value` sees that.
        self._read(w)
        return self._value(w).to(w.dtype)

    def make_feasible(self, w: Tensor) -> Tensor:
        return self._prox(w, 0.0)

    def times(self, factor: Amount) -> Regularizer | None:
        return None if is_zero(factor) else self


class Counted(Constraint):
    """At most so many features or factors."""

    convex = False
    # For each kind of limit, the argument that holds its size.
    _counts: ClassVar[dict[Any, str]]

    def limits(self) -> tuple[Limit, ...]:
        sizes = {kind: getattr(self, name) for kind, name in self._counts.items()}
        return tuple(Limit(kind, size) for kind, size in sizes.items() if size is not None)

    def with_limit(self, limit: Limit, size: int | None) -> Regularizer | None:
        if (name := self._counts.get(limit.of)) is None:
            return None
        changed = self._replace(**{name: None if size is None else whole_number(size, name, 0)})
        return changed if ask.limits(changed) else 0 * self

    def plus(self, other: Regularizer) -> Regularizer | None:
        if not (isinstance(other, Counted) and is_builtin(type(other))):
            return None
        kept = [getattr(each, "keep", ()) for each in (self, other)]
        if other._counts != self._counts or kept[0] != kept[1]:
            return None
        falling = sorted(ask.limits(self) + other.limits(), reverse=True)
        return other._replace(**{self._counts[limit.of]: limit.size for limit in falling})


def indicator(w: Tensor, outside: Tensor) -> Tensor:
    """0 or infinity, with the gradient 0; NaN if `w` holds one."""
    return (w * 0).sum() + torch.where(outside, torch.inf, w.new_zeros(()))
