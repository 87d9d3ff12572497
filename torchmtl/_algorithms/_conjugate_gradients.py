"""Preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class LinearSolution(NamedTuple):
    """An approximate solution of A·x = b.

    Attributes:
        residual: b − A·x.
        error: The residual's squared norm in the preconditioner's metric, over that of b.
        length: The multiple of the last direction that was added to x.
    """

    x: Tensor
    residual: Tensor
    error: float
    length: float


def conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    inner: Callable[[Tensor, Tensor], float],
) -> Iterator[LinearSolution]:
    """Yield x = 0 and then each iterate. The caller decides when to stop.

    The iterates end where the residual is 0, or where A has no positive curvature.

    Args:
        times: Multiplies by A.
        precondition: Multiplies by an approximate inverse of A.
        right: The right-hand side b.
        inner: The inner product of a direction and a residual, the same on all ranks.
    """
    residual, direction = right, precondition(right)
    x, length = torch.zeros_like(direction), 0.0
    square = first_square = inner(direction, residual)
    while True:
        yield LinearSolution(
            x, residual, square / first_square if first_square > 0 else 0.0, length
        )
        if not square > 0:
            return
        image = times(direction)
        if not (curvature := inner(direction, image)) > 0:
            return
        length = square / curvature
        if not length < torch.finfo(x.dtype).max:
            return
        x, residual = x.add(direction, alpha=length), residual.add(image, alpha=-length)
        preconditioned = precondition(residual)
        previous, square = square, inner(preconditioned, residual)
        direction = preconditioned + direction * (square / previous)
