"""The calibrated loss of Gong, Zhou, Fan and Ye."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.losses._abilities import OfResidualNorm, PoolsLabels
from torchmtl.losses._arguments import StoredByFields
from torchmtl.losses._labels import Labels


@dataclass(frozen=True)
class Calibrated(PoolsLabels, OfResidualNorm, StoredByFields):
    """For a whole task, sqrt(Σ_i c_i (z_i − y_i)²); named `"calibrated"`.

    It weighs each task by the inverse of its own noise level, so one strength suits noisy and
    clean tasks alike. `Solution.noise` holds the levels. `value` and `derivative` are those of
    (z − y)², and `pool` takes the root.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> loss = mtl.losses.Calibrated()
        >>> loss.pool(loss.value(torch.tensor([3.0, 4.0]), torch.zeros(2)).sum())
        tensor(5.)
    """

    smooth: ClassVar[bool] = False
    degree: ClassVar[float] = 0.5

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square()

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return 2 * (z - y)

    def pool(self, sums: Tensor) -> Tensor:
        exact = sums == 0
        return torch.where(exact, 0, torch.where(exact, 1, sums).sqrt())

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        """The pooled loss's conjugate, entry by entry, where each task has Σ_i c_i u_i² ≤ 1."""
        return u * y

    def task_slopes(self, z: Tensor, labels: Labels) -> Tensor:
        residual = z - labels.y
        return divide_or_zero(residual, _task_norms(residual, labels))

    def task_prox(self, z: Tensor, labels: Labels, step: Tensor) -> Tensor:
        residual = z - labels.y
        return z.addcmul(residual, step / _task_norms(residual, labels).maximum(step), value=-1)

    def clip_slopes(self, u: Tensor, labels: Labels) -> Tensor:
        return u / _task_norms(u, labels).clamp_min(1)


def _task_norms(values: Tensor, labels: Labels) -> Tensor:
    return labels.per_tile(labels.task_sums(values.square()).sqrt())
