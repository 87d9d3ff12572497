"""What every loss is."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

Bound = Tensor | float | None


class Loss(ABC):
    """A convex loss ℓ(z, y) of a score z and a label y. Every method works elementwise.

    A subclass needs `value` and `derivative`. With `conjugate` its solves are certified by a
    duality gap. What else it can do, it says by naming abilities among its bases, such as
    `BoundedCurvature` or `Storable`.

    Attributes:
        labels: The labels that the loss takes, in words, for error messages.
        smooth: Whether the derivative is continuous.
        multiclass: Whether a task has one score for each class, along a last axis of z.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> class Quartic(mtl.losses.Loss):
        ...     def value(self, z, y):
        ...         return (z - y) ** 4 / 4
        ...     def derivative(self, z, y):
        ...         return (z - y) ** 3
        >>> Quartic().value(torch.tensor(3.0), torch.tensor(1.0))
        tensor(4.)
    """

    labels: ClassVar[str] = "finite numbers"
    smooth: ClassVar[bool] = True
    multiclass: ClassVar[bool] = False

    @abstractmethod
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """ℓ(z, y), for encoded labels."""

    @abstractmethod
    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        """∂ℓ/∂z, or a subgradient at a kink."""

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """∂²ℓ/∂z². It only steers the steps, so the default, a finite difference, will do."""
        h = torch.finfo(z.dtype).eps ** (1 / 3) * (1 + z.abs())
        return (self.derivative(z + h, y) - self.derivative(z - h, y)) / (2 * h)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor | None:
        """sup_z u·z − ℓ(z, y) for u within `slope_bounds`, or None if it is not known."""
        return None

    def slope_bounds(self, y: Tensor) -> tuple[Bound, Bound]:
        """The lower and upper limit of the derivative over all z; None where there is none."""
        return None, None

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """argmin_v ½(v − z)² + step·ℓ(v, y). The default finds it by bisection."""
        other = z - step * self.derivative(z, y)
        lower, upper = z.minimum(other), z.maximum(other)
        for _ in range(80):
            middle = (lower + upper) / 2
            sign = middle - z + step * self.derivative(middle, y)
            lower, upper = middle.where(sign <= 0, lower), middle.where(sign >= 0, upper)
        return (lower + upper) / 2

    def fits(self, y: Tensor) -> Tensor:
        """Which entries of `y` are valid labels."""
        return y.isfinite()

    def encode(self, y: Tensor) -> Tensor:
        """Valid labels in the form that the other methods take."""
        return y

    def pool(self, sums: Tensor) -> Tensor:
        """Each task's loss, from its weighted sum of `value`."""
        return sums

    def check(self, y: Tensor, where: str) -> None:
        """Raise a ValueError if `y`, which `where` describes, has a label that does not fit."""
        wrong = ~(self.fits(y) | y.isnan())
        if wrong.any():
            place = tuple(wrong.nonzero()[0].tolist())
            raise ValueError(
                f"{where} holds {y[place].item()} at index {place}, but the labels of {self!r} "
                f"are {self.labels}. Recode it, mark it as missing with NaN, or use another loss."
            )
