"""The Poisson loss."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.losses._abilities import FitsConstant, LeastAtInfinity
from torchmtl.losses._arguments import StoredByFields
from torchmtl.losses._labels import Labels


@dataclass(frozen=True)
class Poisson(LeastAtInfinity, FitsConstant, StoredByFields):
    """ℓ(z, y) = e^z − yz, named `"poisson"`. The score is the log of the expected count.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Poisson().value(torch.tensor([0.0]), torch.tensor([3.0]))
        tensor([1.])
    """

    labels: ClassVar[str] = "non-negative numbers"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y * z

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp()

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        rate = u + y
        return torch.xlogy(rate, rate) - rate

    def slope_bounds(self, y: Tensor) -> tuple[Tensor, None]:
        return -y, None

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return log_wright_omega(z + step * y + step.log()) - step.log()

    def fits(self, y: Tensor) -> Tensor:
        return (y >= 0) & y.isfinite()

    def one_kind(self, labels: Labels) -> Tensor:
        return labels.task_sums(labels.y) == 0

    def best_constant(self, labels: Labels) -> Tensor:
        return labels.task_means(labels.y).clamp_min(torch.finfo(labels.y.dtype).eps).log()


def log_wright_omega(a: Tensor) -> Tensor:
    """The s with s + e^s = a, by Newton's method from above, where it is monotone."""
    s = torch.where(a > 1, a.log(), a)
    for _ in range(6):
        exp = s.exp()
        s = s - (s + exp - a) / (1 + exp)
    return s
