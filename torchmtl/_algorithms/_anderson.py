"""Anderson acceleration of a fixed-point iteration."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# How many past iterates are mixed.
MEMORY = 8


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
        self._n_mixed = 0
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
        self._n_mixed = 0
        return image

    def _mix(self, image: Tensor) -> Tensor:
        """The mixture of the images with the weights, summing to 1, that cancel most residual."""
        residual = self._measure(image - self._point)
        if not self._n_mixed:
            self._images = image.new_empty(MEMORY, image.numel())
            self._residuals = residual.new_empty(MEMORY, residual.numel())
            self._ones = image.new_ones(MEMORY)
        slot, self._n_mixed = self._n_mixed % MEMORY, self._n_mixed + 1
        self._images[slot], self._residuals[slot] = image.flatten(), residual.flatten()
        if (used := min(self._n_mixed, MEMORY)) == 1:
            return image
        residuals = self._residuals[:used]
        products = self._over_ranks(residuals @ residuals.T)
        products.diagonal().mul_(1 + torch.finfo(image.dtype).eps ** 0.65)
        weights = torch.linalg.solve_ex(products, self._ones[:used]).result
        # A residual of exactly 0 makes the system singular: then any mixture will do.
        weights = (weights / weights.sum()).nan_to_num_(1 / used, 1 / used, 1 / used)
        mixed = (weights @ self._images[:used]).view(image.shape)
        if self._reach is None:
            return mixed
        jump = self._over_ranks(self._measure(mixed - image).square().sum()).sqrt()
        return image.lerp(mixed, (self._reach / jump).nan_to_num_(1).clamp_max_(1))
