"""The target that a class id stands for, under class weights and label smoothing."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl.losses._arguments import read_weights


@dataclass(frozen=True)
class Target:
    """t_k = w_k·((1 − ε)·[k = y] + ε/n_classes), which is never stored for each row.

    It is written t = mass·q, where q = own_share·[k = y] + (1 − own_share)·mix adds up to 1.

    Attributes:
        weights: w; None is all ones.
        smoothing: ε.
        unit_mass: Whether the target is q alone, the mass having gone into the label's weight.
    """

    weights: tuple[float, ...] | None = None
    smoothing: float = 0.0
    unit_mass: bool = False

    def mass(self, y: Tensor, like: Tensor) -> Tensor | None:
        """The sum of each label's target; None if that is 1."""
        return None if self.weights is None or self.unit_mass else self._masses(like)[y]

    def times_mass(self, values: Tensor, y: Tensor) -> Tensor:
        mass = self.mass(y, values)
        return values if mass is None else values * mass[..., None]

    def own_share(self, like: Tensor) -> Tensor:
        """One for each class on the last axis of `like`. It needs some smoothing."""
        kept = 1 - self.smoothing
        if self.weights is None:
            return like.new_full(like.shape[-1:], kept)
        return kept * constant(self.weights, like) / self._masses(like)

    def mix(self, like: Tensor) -> Tensor:
        """One for each class on the last axis of `like`."""
        if self.weights is None:
            return like.new_full(like.shape[-1:], 1 / like.shape[-1])
        weights = constant(self.weights, like)
        return weights / weights.sum()

    def add(self, values: Tensor, y: Tensor, factor: Tensor | float) -> Tensor:
        """`values + factor·q`."""
        ids = y[..., None].expand(*values.shape[:-1], 1)
        if not self.smoothing:
            return values.scatter_add(-1, ids, factor * values.new_ones(ids.shape))
        own = self.own_share(values)[ids]
        return values.addcmul(factor * (1 - own), self.mix(values)).scatter_add(
            -1, ids, factor * own
        )

    def _masses(self, like: Tensor) -> Tensor:
        weights = constant(self.weights, like)
        return torch.lerp(weights, weights.mean(), self.smoothing)


def read_smoothing(given: Any) -> float:
    if not (isinstance(given, Real) and 0 <= float(given) <= 1):
        raise ValueError(f"label_smoothing is {given!r}; give a number from 0 to 1.")
    return float(given)


def read_class_weight(given: Any, n_classes: int | None) -> tuple[float, ...]:
    weights = read_weights(given, "class_weight", "class")
    if not isinstance(weights, tuple) or len(weights) != (n_classes or max(len(weights), 2)):
        found = f"has {len(weights)} entries" if isinstance(weights, tuple) else f"is {weights}"
        raise ValueError(
            f"class_weight {found}; give one for each of the {n_classes or 'two or more'} classes."
        )
    if not any(weights):
        raise ValueError("class_weight is all zero; give some class a positive weight.")
    return weights
