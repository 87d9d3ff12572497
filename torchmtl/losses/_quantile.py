"""The quantile loss, and the absolute loss."""

from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from torch import Tensor

from torchmtl.losses._arguments import StoredByFields
from torchmtl.losses._base import Loss


class Pinball(Loss, StoredByFields):
    """Linear on each side of z = y, with the two slopes of `slope_bounds`."""

    smooth: ClassVar[bool] = False

    @abstractmethod
    def slope_bounds(self, y: Tensor) -> tuple[float, float]: ...

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y) * self.derivative(z.detach(), y.detach())

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).sign().clamp(*self.slope_bounds(y))

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * y

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        lower, upper = self.slope_bounds(y)
        return z - (z - y).clamp(step * lower, step * upper)


@dataclass(frozen=True)
class Absolute(Pinball):
    """ℓ(z, y) = |z − y|, named `"absolute"`. The score estimates the median of y.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Absolute().value(torch.tensor([3.0, -1.0]), torch.ones(2))
        tensor([2., 2.])
    """

    def slope_bounds(self, y: Tensor) -> tuple[float, float]:
        return -1.0, 1.0


@dataclass(frozen=True)
class Quantile(Pinball):
    """The pinball loss max(q·(y − z), (1 − q)·(z − y)), named `"quantile"` for the median.

    Args:
        q: The quantile of y that the score estimates, strictly between 0 and 1.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Quantile(0.9).value(torch.tensor([3.0, -1.0]), torch.ones(2))
        tensor([0.2000, 1.8000])
    """

    q: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.q, Real) and 0 < self.q < 1):
            raise ValueError(f"q is {self.q!r}; give a number strictly between 0 and 1.")

    def slope_bounds(self, y: Tensor) -> tuple[float, float]:
        return -float(self.q), 1 - float(self.q)
