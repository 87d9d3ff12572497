"""The hinge loss."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchmtl.losses._abilities import FitsConstant
from torchmtl.losses._arguments import StoredByFields
from torchmtl.losses._binary import BinaryLoss
from torchmtl.losses._labels import Labels


@dataclass(frozen=True)
class Hinge(BinaryLoss, FitsConstant, StoredByFields):
    """ℓ(z, y) = max(0, 1 − yz), named `"hinge"`. Labels are 0/1, ±1 or booleans.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Hinge().value(torch.tensor([0.25, 2.0]), torch.tensor([1.0, 1.0]))
        tensor([0.7500, 0.0000])
    """

    smooth: ClassVar[bool] = False

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 - y * z).relu()

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * (y * z < 1)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * y

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return z.addcmul(y, (1 - y * z).relu().minimum(step))

    def best_constant(self, labels: Labels) -> Tensor:
        return labels.task_means(labels.y).sign()
