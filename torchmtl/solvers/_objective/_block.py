"""The tasks that share a loss, with their labels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchmtl.data import Ranks, chunks
from torchmtl.losses import Labels, SolverLoss, width

# The most steps of the search for a task's best constant score.
CONSTANT_STEPS = 100


@dataclass(frozen=True)
class LossBlock:
    """The tasks that have one loss. `tiles` are their score tiles; None stands for all.

    The loss has no weights of its own: they are in the labels'. Scores `z` and derivatives `u` are
    in the shape that `take` gives them.
    """

    loss: SolverLoss
    labels: Labels
    tasks: Tensor
    tiles: Tensor | None

    def take(self, tiles: Tensor) -> Tensor:
        """This block's share of some tiles, in the shape that its loss takes."""
        own = tiles if self.tiles is None else tiles[self.tiles]
        return own.unflatten(0, (-1, width(self.loss))).mT if self.loss.multiclass else own

    def as_tiles(self, values: Tensor) -> Tensor:
        return values.mT.flatten(0, 1) if self.loss.multiclass else values

    def on_rows(self, rows: Tensor | slice) -> LossBlock:
        """The same tasks on some of this rank's rows. Its sums leave out the other ranks."""
        y, weights = self.labels.y[:, rows], weights_on(self.labels.weights, rows)
        labels = replace(self.labels, y=y, weights=weights, over_ranks=Ranks().sum)
        return replace(self, labels=labels)

    def to(self, dtype: torch.dtype) -> LossBlock:
        y, weights = self.labels.y, self.labels.weights.to(dtype)
        y = y.to(dtype) if y.is_floating_point() else y
        return replace(self, labels=replace(self.labels, y=y, weights=weights))

    def at_constants(self, sums: Callable[[LossBlock, Tensor], Tensor], z: Tensor) -> Tensor:
        """Sums over the labels where each tile has one score, in runs that stay in the cache."""
        y = self.labels.y
        z = z.expand(*y.shape[:2], *z.shape[2:])
        if self.loss.pooled:
            return sums(self, z)
        parts = list(chunks(y.shape[1], z[:, :1].numel(), 64, y.device)) or [slice(0)]
        each = (sums(self.on_rows(part), z[:, part]) for part in parts)
        return self.labels.over_ranks(reduce(torch.add, each))

    def task_values(self, z: Tensor) -> Tensor:
        return self.loss.pool(self.labels.task_sums(self.loss.value(z, self.labels.y)))

    def task_conjugates(self, u: Tensor) -> Tensor:
        values = self.loss.conjugate(u, self.labels.y)
        assert values is not None
        return self.labels.task_sums(values)

    def squares(self, values: Tensor) -> Tensor:
        """The weighted sum of squares."""
        return self.labels.task_sums(values.square()).sum()

    def derivatives(self, z: Tensor) -> Tensor:
        if (pooled := self.loss.pools) is not None:
            return pooled.task_slopes(z, self.labels)
        return self.loss.derivative(z, self.labels.y)

    def curvature(self, z: Tensor, damping: float) -> Tensor:
        if (pooled := self.loss.pools) is not None:
            # The pooling is concave, so its tangent gives a model that lies above the loss.
            sums = self.labels.task_sums(self.loss.value(z, self.labels.y))
            slope = pooled.degree * self.loss.pool(sums) / sums
            return self.labels.per_tile(slope) * self.loss.curvature(z, self.labels.y)
        curvature, bounded = self.loss.curvature(z, self.labels.y), self.loss.bounded
        extra = None if bounded is None else bounded.damping(z, self.labels.y)
        return curvature if extra is None else curvature + damping * extra

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The prox of the tasks' losses, in the metric of the labels' weights."""
        if (pooled := self.loss.pools) is not None:
            return pooled.task_prox(z, self.labels, step)
        by_class = self.loss.multiclass and step.ndim
        return self.loss.prox(z, self.labels.y, step[..., 0] if by_class else step)

    def tied_steps(self, values: Tensor) -> Tensor:
        """The means over the scores that must share one step in `prox`."""
        if self.loss.pooled:
            return self.labels.per_tile(self.labels.task_means(values)).expand_as(values)
        return values.mean(-1, keepdim=True).expand_as(values) if self.loss.multiclass else values

    def clip(self, u: Tensor) -> Tensor:
        """Move derivatives into the conjugate's domain."""
        joint = self.loss.couples or self.loss.pools
        if joint is not None:
            return joint.clip_slopes(u, self.labels)
        lower, upper = self._bounds
        u = u if lower is None else u.clamp(min=lower)
        return u if upper is None else u.clamp(max=upper)

    def barrier_weights(self, u: Tensor) -> Tensor | None:
        """A barrier weight for each derivative, 0 at its bounds; None where it has no bounds."""
        if (coupling := self.coupling(u)) is not None:
            return coupling
        lower, upper = self._bounds
        if lower is None:
            return None if upper is None else upper - u
        return u - lower if upper is None else (u - lower) * (upper - u) / (upper - lower)

    def coupling(self, u: Tensor) -> Tensor | None:
        """p, if a task's scores share the curvature −ppᵀ on top of their own."""
        if self.loss.couples is None:
            return torch.zeros_like(u) if self.loss.multiclass else None
        return self.loss.couples.coupling(u, self.labels.y)

    @cached_property
    def _bounds(self) -> tuple[Tensor | float | None, Tensor | float | None]:
        return self.loss.slope_bounds(self.labels.y)

    def best_constant(self) -> Tensor:
        """The one score that fits each task best; finite even where the best is at infinity."""
        loss, labels = self.loss, self.labels
        if loss.constant is not None:
            return loss.constant.best_constant(labels)
        if loss.multiclass:
            shares = labels.class_shares(width(loss))
            return shares.clamp_min(torch.finfo(shares.dtype).eps).log()
        # Newton's method on each task's summed derivative, within a bracket that bisection shrinks.
        y, eps = labels.y, torch.finfo(labels.weights.dtype).eps
        upper = labels.task_means(y.abs().to(labels.weights)) * 1e3 * (not loss.classifies)
        upper = upper - math.log(eps)
        lower, score, step = -upper, torch.zeros_like(upper), upper
        for _ in range(CONSTANT_STEPS):
            z = labels.per_tile(score).expand(y.shape)
            slope = labels.task_sums(loss.derivative(z, y))
            slope = slope.where(~slope.isnan(), score)  # A formula overflows only far out.
            lower, upper = score.where(slope <= 0, lower), score.where(slope >= 0, upper)
            moved = (lower + upper) / 2
            if loss.smooth:
                newton = score - slope / labels.task_sums(loss.curvature(z, y))
                inside = (lower <= newton) & (newton <= upper)
                moved = newton.where(inside & ((newton - score).abs() <= step / 2), moved)
            settled = step <= eps**0.75 * score.abs() + eps**2
            step, score = (moved - score).abs() * ~settled, score.where(settled, moved)
            if settled.all():
                break
        return score

    def classification_counts(self, z: Tensor) -> Tensor:
        labels, unbounded = self.labels, self.loss.unbounded
        margins = None if unbounded is None else unbounded.margins(z, labels.y)
        if margins is None:
            return z.new_zeros(2, labels.n_tasks)
        return torch.stack([labels.task_sums(m.to(z.dtype)) for m in (margins <= 0, margins > 0)])


def weights_on(weights: Tensor, rows: Tensor | slice) -> Tensor:
    """The weights of some rows, where one column may stand for all."""
    return weights if weights.shape[1] == 1 else weights[:, rows]
