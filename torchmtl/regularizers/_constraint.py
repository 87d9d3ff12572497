"""Regularizers that are 0 on a set and infinite outside it."""

import torch
from torch import Tensor

from torchmtl.prox import Amount
from torchmtl.regularizers._arguments import is_zero
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Term


class Constraint(Term):
    """The prox is the projection at every step, and a multiple is the same constraint."""

    def _times(self, factor: Amount) -> Regularizer:
        return super()._times(factor) if is_zero(factor) else self


def indicator(w: Tensor, outside: Tensor) -> Tensor:
    """0 or infinity, with the gradient 0; NaN if `w` holds one."""
    return (w * 0).sum() + torch.where(outside, torch.inf, w.new_zeros(()))
