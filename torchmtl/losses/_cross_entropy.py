"""The cross-entropy loss."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl._frames import by_position
from torchmtl._numerics import divide_or_zero
from torchmtl.losses._abilities import (
    BoundedCurvature,
    CouplesScores,
    FitsConstant,
    Folded,
    FoldsWeights,
    LeastAtInfinity,
    Probabilistic,
)
from torchmtl.losses._arguments import StoredByFields, is_inherited, open_to_subclasses, short_repr
from torchmtl.losses._class_target import Target, read_class_weight, read_n_classes, read_smoothing
from torchmtl.losses._labels import Labels
from torchmtl.losses._poisson import log_wright_omega


@open_to_subclasses
@dataclass(frozen=True)
class CrossEntropy(
    CouplesScores,
    FoldsWeights,
    BoundedCurvature,
    FitsConstant,
    LeastAtInfinity,
    Probabilistic,
    StoredByFields,
):
    """ℓ(z, y) = log Σ_k e^(z_k) − z_y, named `"cross_entropy"`.

    The label is a class id or a row of class probabilities p, and the task owns one row of the
    weight for each class. In full the loss is −Σ_k t_k·log softmax(z)_k, with the target
    t_k = w_k·((1 − ε)·p_k + ε/n_classes). The methods take ids as integers, and p as floats.

    Args:
        n_classes: The number of classes. By default a solve takes the largest label plus one.
        class_weight: w, as the `weight` of `torch.nn.CrossEntropyLoss`. A mean still divides by the
            number of labels, where torch divides by the sum of their weights.
        label_smoothing: ε, from 0 to 1, as in torch.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.CrossEntropy().value(torch.zeros(1, 3), torch.tensor([2]))
        tensor([1.0986])
        >>> weighted = mtl.losses.CrossEntropy(class_weight=[1, 1, 10], label_smoothing=0.1)
        >>> weighted.value(torch.zeros(1, 3), torch.tensor([2]))
        tensor([10.3270])
    """

    n_classes: int | None = None
    class_weight: Sequence[float] | None = field(default=None, kw_only=True)
    label_smoothing: float = field(default=0.0, kw_only=True)

    labels: ClassVar[str] = "class ids, whole numbers from 0 to n_classes − 1"
    max_curvature: ClassVar[float] = 0.5

    _target: ClassVar[Target] = Target()

    def __post_init__(self) -> None:
        if self.n_classes is not None:
            vars(self).update(n_classes=read_n_classes(self.n_classes))
        weights, smoothing = None, 0.0
        if self.label_smoothing != 0 and is_inherited(self, "label_smoothing", CrossEntropy):
            smoothing = read_smoothing(self.label_smoothing)
            vars(self).update(label_smoothing=smoothing)
        if self.class_weight is not None and is_inherited(self, "class_weight", CrossEntropy):
            weights = read_class_weight(by_position(self, self.class_weight), self.n_classes)
            vars(self).update(class_weight=weights, n_classes=len(weights))
        if weights or smoothing:
            vars(self).update(_target=Target(weights, smoothing))

    __repr__ = short_repr

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        logs, target = z.log_softmax(-1), self._target
        if target.smoothing or y.is_floating_point():
            # Scores are padded with −inf where a row's task has fewer classes than the widest.
            real = z != -torch.inf
            full = target.shares(y, z) if target.unit_mass else target.full(y, z, real)
            return -(logs.masked_fill(~real, 0) * full).sum(-1)
        value, mass = -logs.gather(-1, y[..., None]).squeeze(-1), target.mass(y, z)
        return value if mass is None else value * mass

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return self._target.times_mass(self._target.add(z.softmax(-1), y, -1.0), y)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """p, the softmax of z, times the label's weight c. The Hessian is c·(diag(p) − ppᵀ)."""
        return self._target.times_mass(z.softmax(-1), y)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        p, mass = self.coupling(u, y), self._target.mass(y, u)
        entropy = torch.xlogy(p, p).sum(-1)
        return entropy if mass is None else entropy * mass

    def prox(self, z: Tensor, y: Tensor, step: Tensor) -> Tensor:
        # Given the log of the softmax's denominator, each class is a Poisson prox. Newton's method
        # on that level is monotone from below.
        step = self._target.times_mass(step[..., None], y).clamp_min(torch.finfo(z.dtype).tiny)
        target = self._target.add(z, y, step)
        level = target.amax(-1, keepdim=True) - step
        for _ in range(12):
            mass = log_wright_omega(target - level + step.log()).exp()
            excess = mass.sum(-1, keepdim=True) - step
            level = level + excess / (mass / (1 + mass)).sum(-1, keepdim=True)
        return target - mass

    def fits(self, y: Tensor) -> Tensor:
        whole = (y >= 0) & (y % 1 == 0)
        return whole if self.n_classes is None else whole & (y < self.n_classes)

    def encode(self, y: Tensor) -> Tensor:
        return y.long()

    def coupling(self, u: Tensor, y: Tensor) -> Tensor:
        return self._target.add(self._per_mass(u, y), y, 1.0).clamp_min(0)

    def clip_slopes(self, u: Tensor, labels: Labels) -> Tensor:
        # This is p/Σp − q for p = u + q, in a form whose rounding is relative to u, and not to q.
        q = self._target.add(torch.zeros_like(u), labels.y, 1.0)
        u = self._per_mass(u, labels.y).maximum(-q)
        excess = u.sum(-1, keepdim=True)
        return self._target.times_mass(u.addcmul(q, excess, value=-1) / (1 + excess), labels.y)

    def best_constant(self, labels: Labels) -> Tensor:
        assert self.n_classes is not None
        shares = labels.class_shares(self.n_classes)
        if self._target.smoothing:
            # Σ_i c_i·q_i is the target of the labels' shares, once each is divided by its mass.
            ids = torch.arange(self.n_classes, device=shares.device)
            masses = replace(self._target, unit_mass=False).mass(ids, shares)
            shares = shares if masses is None else divide_or_zero(shares, masses)
            shares = self._target.shares(divide_or_zero(shares, shares.sum(-1, True)), shares)
        scores = shares.clamp_min(torch.finfo(shares.dtype).eps).log()
        return scores - scores.mean(-1, keepdim=True)

    def one_kind(self, labels: Labels) -> Tensor:
        assert self.n_classes is not None
        return (labels.class_shares(self.n_classes) > 0).sum(-1) <= 1

    def margins(self, z: Tensor, y: Tensor) -> Tensor | None:
        if self._target.smoothing or y.is_floating_point():
            return None
        rival = z.scatter(-1, y[..., None], -torch.inf).amax(-1)
        return z.gather(-1, y[..., None]).squeeze(-1) - rival

    def fold(self, y: Tensor, task: Tensor | None, like: Tensor) -> Folded:
        if (mass := self._target.mass(y, like)) is None:
            return Folded(self, y, None)
        plain = copy.copy(self)
        if y.is_floating_point():
            vars(plain).update(class_weight=None, label_smoothing=0.0, _target=Target())
            return Folded(plain, self._target.shares(y, y), mass)
        vars(plain).update(_target=replace(self._target, unit_mass=True))
        if not self._target.smoothing:  # The weights then have no part in q.
            vars(plain).update(class_weight=None)
        return Folded(plain, y, mass)

    def _per_mass(self, u: Tensor, y: Tensor) -> Tensor:
        mass = self._target.mass(y, u)
        return u if mass is None else divide_or_zero(u, mass[..., None])
