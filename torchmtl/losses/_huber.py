"""Huber's loss."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.losses._abilities import BoundedCurvature
from torchmtl.losses._arguments import StoredByFields


@dataclass(frozen=True)
class Huber(BoundedCurvature, StoredByFields):
    """ℓ = ½r² up to |r| = δ and δ(|r| − ½δ) beyond, for r = z − y; named `"huber"`.

    Args:
        threshold: δ, in the units of y.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Huber(threshold=2.0).value(torch.tensor([1.0, 5.0]), torch.zeros(2))
        tensor([0.5000, 8.0000])
    """

    threshold: float = 1.0

    max_curvature: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.threshold < math.inf:
            raise ValueError(f"threshold must be positive and finite, but it is {self.threshold}.")

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        slope = self.derivative(z, y)
        return slope * (z - y - slope / 2)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).clamp(-self.threshold, self.threshold)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return ((z - y).abs() <= self.threshold).to(z.dtype)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * (y + u / 2)

    def slope_bounds(self, y: Tensor) -> tuple[float, float]:
        return -self.threshold, self.threshold

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return z - step * ((z - y) / (1 + step)).clamp(-self.threshold, self.threshold)

    def damping(self, z: Tensor, y: Tensor) -> Tensor:
        # In full, this is the curvature of the quadratic that lies above the loss.
        distance = (z - y).abs()
        return torch.where(distance > self.threshold, self.threshold / distance, 0)
