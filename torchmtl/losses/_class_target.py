"""The target that a class label stands for, under class weights and label smoothing."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmtl._constants import constant
from torchmtl._numerics import divide_or_zero
from torchmtl.losses._arguments import read_weights


@dataclass(frozen=True)
class Target:
    """t_k = w_k·((1 − ε)·p_k + ε/n_classes), for probabilities p or the one-hot row of a class id.

    It is written t = mass·q, where q adds up to 1. Floating labels are probabilities.

    Attributes:
        weights: w; None is all ones.
        smoothing: ε.
        unit_mass: Whether the target is q alone, the mass having gone into the label's weight.
    """

    weights: tuple[float, ...] | None = None
    smoothing: float = 0.0
    unit_mass: bool = False

    def full(self, y: Tensor, like: Tensor, real: Tensor | None = None) -> Tensor:
        """t, for the classes on the last axis of `like`. `real` is false on padding."""
        if not y.is_floating_point():
            y = like.new_zeros(*y.shape, like.shape[-1]).scatter(-1, y[..., None], 1.0)
        if self.smoothing:
            even = 1 / y.shape[-1] if real is None else real / real.sum(-1, True, dtype=y.dtype)
            y = (1 - self.smoothing) * y + self.smoothing * even
        return y if self.weights is None else y * constant(self.weights, y)

    def shares(self, y: Tensor, like: Tensor) -> Tensor:
        """q. A target of no mass gets any distribution."""
        target = self.full(y, like)
        if self.weights is None:
            return target
        mass = target.sum(-1, keepdim=True)
        return divide_or_zero(target, mass).masked_fill(mass == 0, 1 / target.shape[-1])

    def mass(self, y: Tensor, like: Tensor) -> Tensor | None:
        """The sum of each label's target; None if that is 1."""
        if self.weights is None or self.unit_mass:
            return None
        weights = constant(self.weights, like)
        masses = torch.lerp(weights, weights.mean(), self.smoothing)
        return (y * masses).sum(-1) if y.is_floating_point() else masses[y]

    def times_mass(self, values: Tensor, y: Tensor) -> Tensor:
        mass = self.mass(y, values)
        return values if mass is None else values * mass[..., None]

    def add(self, values: Tensor, y: Tensor, factor: Tensor | float) -> Tensor:
        """`values + factor·q`."""
        if self.smoothing or y.is_floating_point():
            return values + factor * self.shares(y, values)
        ids = y[..., None].expand(*values.shape[:-1], 1)
        if isinstance(factor, Tensor):
            return values.scatter_add(-1, ids, factor.expand(ids.shape))
        return values.scatter_add(-1, ids, values.new_full(ids.shape, factor))


def read_n_classes(given: Any) -> int:
    """`y.max() + 1` will do, whatever the type of y."""
    count = given.tolist() if hasattr(given, "tolist") else given
    if not (isinstance(count, Real) and float(count) >= 2 and count % 1 == 0):
        raise ValueError(f"n_classes must be a whole number from 2 up, not {given!r}.")
    return int(float(count))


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
