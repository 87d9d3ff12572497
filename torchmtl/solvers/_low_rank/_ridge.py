"""The ridges of a sum as one quadratic function."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import Regularizer, Ridge, ask, summands


class TotalRidge(NamedTuple):
    """½·Σ strength·(W − center)². Both are `(1 or n_outputs, n_features)`."""

    strength: Tensor
    center: Tensor

    def value(self, weight: Tensor) -> Tensor:
        return ((weight - self.center).square() * self.strength).sum() / 2

    def on(self, columns: Tensor) -> "TotalRidge":
        return TotalRidge(self.strength[:, columns], self.center[:, columns])

    def regularizer(self) -> Ridge:
        """In its simplest form, which has the fastest methods."""
        least, most = torch.stack(self.strength.aminmax()).tolist()
        strength = most if least == most else self.strength.squeeze(0)
        return Ridge(strength, self.center if self.center.any() else None)


def split_ridge(regularizer: Regularizer, like: Tensor) -> tuple[TotalRidge, list[Regularizer]]:
    """The finite ridges added up, apart from a constant, and the other terms."""
    strength = shift = torch.zeros_like(like[:1])
    others = []
    for term in (ask.for_solving(term, like) for term in summands(regularizer)):
        if type(term) is Ridge and torch.as_tensor(term.strength).isfinite().all():
            strength = strength + term.strength
            shift = shift + term.strength * (0 if term.center is None else term.center)
        else:
            others.append(term)
    return TotalRidge(strength, divide_or_zero(shift, strength)), others
