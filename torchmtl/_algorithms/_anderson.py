"""Anderson acceleration of a fixed-point iteration."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# How many past iterates are mixed.
MEMORY = 8


class Mixer:
    """Mixes the last few values with the weights, summing to 1, that best cancel their residuals.

    Args:
        memory: How many values.
        damping: The relative ridge on the residuals' Gram matrix.
        over_ranks: Makes the inner products the same on all ranks.
    """

    def __init__(self, memory: int, damping: float, over_ranks: Callable[[Tensor], Tensor]) -> None:
        self._memory, self._damping, self._over_ranks = memory, damping, over_ranks
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def mix(self, value: Tensor, residual: Tensor) -> Tensor:
        """Take in one more value, and give the mixture."""
        if not self._count:
            self._values = value.new_empty(self._memory, value.numel())
            self._residuals = residual.new_empty(self._memory, residual.numel())
            self._ones = value.new_ones(self._memory)
        slot, self._count = self._count % self._memory, self._count + 1
        self._values[slot], self._residuals[slot] = value.flatten(), residual.flatten()
        if (used := min(self._count, self._memory)) == 1:
            return value
        residuals = self._residuals[:used]
        products = self._over_ranks(residuals @ residuals.T)
        products.diagonal().mul_(1 + self._damping)
        weights = torch.linalg.solve_ex(products, self._ones[:used]).result
        # A residual of exactly 0 makes the system singular: then any mixture will do.
        weights = (weights / weights.sum()).nan_to_num_(1 / used, 1 / used, 1 / used)
        return (weights @ self._values[:used]).view(value.shape)


class Anderson:
    """Mixes the last few images of a fixed-point iteration.

    Mixing reads nothing back from the device, and has no guarantee: `review` supplies that.

    Args:
        start: The first point.
        measure: Scales a difference of points so that its Euclidean norm is the iteration's own.
        stride: How many iterations count as one step of the mixing.
        over_ranks: Adds up inner products, where the points are sharded.
        reach: The longest jump that mixing may make. Where the iteration only drifts, a point at
            any distance has as small a residual, so that `review` would accept it.
    """

    def __init__(
        self,
        start: Tensor,
        measure: Callable[[Tensor], Tensor],
        stride: int = 1,
        over_ranks: Callable[[Tensor], Tensor] = lambda products: products,
        reach: Tensor | None = None,
    ) -> None:
        self._measure, self._stride, self._over_ranks = measure, stride, over_ranks
        self._reach = reach
        self._mixer = Mixer(MEMORY, torch.finfo(start.dtype).eps ** 0.65, over_ranks)
        self._best, self._least = start, math.inf
        self._point, self._count, self._mixing = start, 0, True

    def advance(self, image: Tensor) -> Tensor:
        """The next point, given the image of the last one."""
        self._count += 1
        if self._count % self._stride == 0:
            self._point = self._mix(image) if self._mixing else image
            return self._point
        return image

    def review(self, image: Tensor, residual: float) -> Tensor:
        """`advance` at a check, where the last point's residual is known."""
        if self._mixing and not residual < self._least:
            # Plain steps never raise the residual, so go on with those from the best point.
            self._point, self._count, self._mixing = self._best, 0, False
            return self._best
        self._best, self._least = image, residual
        if self._mixing:
            return self.advance(image)
        self._point, self._count, self._mixing = image, 0, True
        self._mixer.forget()
        return image

    def _mix(self, image: Tensor) -> Tensor:
        mixed = self._mixer.mix(image, self._measure(image - self._point))
        if self._reach is None or mixed is image:
            return mixed
        jump = self._over_ranks(self._measure(mixed - image).square().sum()).sqrt()
        return image.lerp(mixed, (self._reach / jump).nan_to_num_(1).clamp_max_(1))
