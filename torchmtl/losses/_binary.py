"""What the losses for two classes share."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.losses._abilities import LeastAtInfinity
from torchmtl.losses._base import Loss
from torchmtl.losses._labels import Labels


class BinaryLoss(LeastAtInfinity):
    """A decreasing function of the margin yz, with slopes between −1 and 0."""

    labels: ClassVar[str] = "0 and 1, −1 and 1, or booleans"

    def fits(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1) | (y == -1)

    def encode(self, y: Tensor) -> Tensor:
        return torch.where(y > 0, 1.0, -1.0).to(y.dtype if y.is_floating_point() else torch.float32)

    def check(self, y: Tensor, where: str) -> None:
        super().check(y, where)
        if y.ndim > 0 and mixes_codings(y).any():
            raise ValueError(
                f"{where} holds both −1 and 0 for one task, but {self!r} has two classes: "
                f"{self.labels}. Mark a missing label with NaN, or give ignore_index=-1."
            )

    def slope_bounds(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (-y).clamp(max=0), (-y).clamp(min=0)

    def one_kind(self, labels: Labels) -> Tensor:
        return labels.task_sums(1 + labels.y).minimum(labels.task_sums(1 - labels.y)) == 0

    def margins(self, z: Tensor, y: Tensor) -> Tensor:
        return y * z


def mixes_codings(y: Tensor) -> Tensor:
    """For each column, whether it has −1 beside 0 or a soft label, where −1 likely means "unknown".

    Each column may have a coding of its own.
    """
    return _codings(y).all(0)


def check_codings(
    loss: Loss, parts: Iterable[Tensor], largest_of_ranks: Callable[[Tensor], Tensor], where: str
) -> None:
    """Refuse a −1 in one part of the rows, or on one rank, beside a 0 in another."""
    if isinstance(loss, BinaryLoss):
        present = largest_of_ranks(reduce(torch.logical_or, map(_codings, parts)).float())
        loss.check(torch.where(present.view(2, -1) > 0, present.new_tensor([[-1], [0]]), 1), where)


def _codings(y: Tensor) -> Tensor:
    return torch.stack([(y == -1).any(0), ((y >= 0) & (y < 1)).any(0)])
