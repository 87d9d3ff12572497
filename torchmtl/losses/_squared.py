"""The squared loss."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.losses._abilities import BoundedCurvature, OfResidualNorm
from torchmtl.losses._arguments import StoredByFields


@dataclass(frozen=True)
class Squared(OfResidualNorm, BoundedCurvature, StoredByFields):
    """ℓ(z, y) = ½(z − y)², named `"squared"`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Squared().value(torch.tensor([3.0]), torch.tensor([1.0]))
        tensor([2.])
    """

    max_curvature: ClassVar[float] = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square().mul_(0.5)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(z)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return torch.add(y, u, alpha=0.5).mul_(u)

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return (z + step * y) / (1 + step)
