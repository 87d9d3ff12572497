"""The logistic loss."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from torchmtl._constants import constant
from torchmtl._frames import by_position
from torchmtl._numerics import divide_or_zero
from torchmtl.losses._abilities import (
    BoundedCurvature,
    FitsConstant,
    Folded,
    FoldsWeights,
    Probabilistic,
)
from torchmtl.losses._arguments import (
    StoredByFields,
    is_inherited,
    open_to_subclasses,
    read_weights,
    short_repr,
)
from torchmtl.losses._base import Loss
from torchmtl.losses._binary import BinaryLoss
from torchmtl.losses._labels import Labels, softness


@open_to_subclasses
@dataclass(frozen=True)
class Logistic(
    BinaryLoss, FoldsWeights, BoundedCurvature, FitsConstant, Probabilistic, StoredByFields
):
    """ℓ(z, y) = p·y·log(1 + e^(−z)) + (1 − y)·log(1 + e^z), named `"logistic"`.

    Labels are 0/1, ±1, booleans, or probabilities. They are encoded as 2y − 1.

    Args:
        pos_weight: p, as in `torch.nn.BCEWithLogitsLoss`: one number, or one for each task that has
            this loss. A mean still divides by the number of labels.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Logistic().value(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor([0.6931])
        >>> criterion = mtl.MultiTaskLoss(mtl.losses.Logistic(pos_weight=[1.0, 9.0]))
        >>> criterion(torch.zeros(1, 2), torch.ones(1, 2))
        tensor(6.9315)
    """

    pos_weight: float | Sequence[float] | None = field(default=None, kw_only=True)

    labels: ClassVar[str] = "0 and 1, −1 and 1, booleans, or probabilities"
    max_curvature: ClassVar[float] = 0.25

    _on_positives: ClassVar[float | tuple[float, ...] | None] = None

    def __post_init__(self) -> None:
        if self.pos_weight is not None and is_inherited(self, "pos_weight", Logistic):
            weights = read_weights(by_position(self, self.pos_weight), "pos_weight", "task")
            if isinstance(weights, tuple) and len(weights) == 1:
                weights = weights[0]
            vars(self).update(pos_weight=weights, _on_positives=weights)

    __repr__ = short_repr

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        z, y = torch.broadcast_tensors(z, y.to(z.dtype))
        weight = None if self._on_positives is None else constant(self._on_positives, z)
        return functional.binary_cross_entropy_with_logits(
            z, (1 + y) / 2, reduction="none", pos_weight=weight
        )

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        positive, negative = self._parts(y)
        return negative * torch.sigmoid(z) - positive * torch.sigmoid(-z)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        curvature = torch.sigmoid(z) * torch.sigmoid(-z)
        return curvature if self._on_positives is None else curvature * torch.add(*self._parts(y))

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        positive, negative = self._parts(y)
        total, up, down = positive + negative, positive + u, negative - u
        return torch.xlogy(up, up) + torch.xlogy(down, down) - torch.xlogy(total, total)

    def slope_bounds(self, y: Tensor) -> tuple[Tensor, Tensor]:
        positive, negative = self._parts(y)
        return -positive, negative

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        # The loss is that of the heavier class at the full weight, plus a linear term.
        positive, negative = self._parts(y)
        side = torch.where(positive > negative, 1, -1).to(z.dtype)
        shifted = z - step * side * positive.minimum(negative)
        return _hard_prox(shifted, side, step * (positive + negative))

    def fits(self, y: Tensor) -> Tensor:
        return ((y >= 0) & (y <= 1)) | (y == -1)

    def encode(self, y: Tensor) -> Tensor:
        return (2 * (y if y.is_floating_point() else y.float()) - 1).clamp(-1, 1)

    def margins(self, z: Tensor, y: Tensor) -> Tensor:
        return y.trunc() * z  # A soft label has a finite best score.

    def best_constant(self, labels: Labels) -> Tensor:
        eps = torch.finfo(labels.y.dtype).eps
        return torch.logit((1 + labels.task_means(labels.y)) / 2, eps)

    @property
    def n_task_weights(self) -> int | None:
        return len(self._on_positives) if isinstance(self._on_positives, tuple) else None

    def fold(self, y: Tensor, task: Tensor | None, like: Tensor) -> Folded:
        if self._on_positives is None:
            return Folded(self, y, None)
        positive, negative = self._parts(y, task)
        total = positive + negative
        # A hard label stays as it is, under a weight of 0 too.
        soft = divide_or_zero(positive - negative, total)
        return Folded(self._unweighted(), torch.where(y.abs() == 1, y, soft), total)

    def fastest_for(self, labels: Labels) -> Loss:
        if type(self) is not Logistic:
            return self
        return self if labels.over_ranks(softness(labels.y)) else HardLogistic()

    def _unweighted(self) -> Loss:
        if type(self) is Logistic:
            return _UNWEIGHTED
        plain = copy.copy(self)
        vars(plain).update(pos_weight=None, _on_positives=None)
        return plain

    def _parts(self, y: Tensor, task: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The factors on the loss of a positive label and on that of a negative one."""
        positive, negative = (1 + y) / 2, (1 - y) / 2
        if self._on_positives is None:
            return positive, negative
        weight = constant(self._on_positives, positive)
        return positive * (weight if task is None or not weight.ndim else weight[task]), negative


class HardLogistic(Logistic):
    """The unweighted loss of labels that are all ±1, log(1 + e^(−yz)), in fewer passes."""

    def __repr__(self) -> str:
        return "Logistic()"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -functional.logsigmoid(y * z)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        against = -y
        return against * (against * z).sigmoid_()

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        wrong = u.abs()
        # `xlogy` would take three times as long. The masks stand for 0·log 0 = 0.
        of_wrong = wrong.masked_fill(wrong == 0, 1).log()
        of_right = wrong.masked_fill(wrong == 1, 0).neg().log1p()
        return torch.addcmul(wrong * of_wrong, 1 - wrong, of_right)

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return _hard_prox(z, y, step)


_UNWEIGHTED = Logistic()


def _hard_prox(z: Tensor, sign: Tensor, step: Tensor) -> Tensor:
    # Newton's method is monotone from the side of the sigmoid's inflection point.
    start = sign * z
    margin = (start + step).clamp(max=0).maximum(start)
    for _ in range(24):
        wrong = torch.sigmoid(-margin)
        push = step * wrong
        margin = margin - (margin - start - push) / (1 + push * (1 - wrong))
    return sign * margin
