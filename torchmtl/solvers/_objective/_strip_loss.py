"""The weighted loss of all tasks, as a function of the strips of scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl.losses import Labels, Loss
from torchmtl.solvers._objective._task_losses import width


@dataclass(frozen=True)
class Block:
    """The tasks that have one loss. `strips` are their score strips; None stands for all."""

    loss: Loss
    labels: Labels
    tasks: Tensor
    strips: Tensor | None

    def take(self, strips: Tensor) -> Tensor:
        """This block's share of some strips, in the shape that its loss takes."""
        own = strips if self.strips is None else strips[self.strips]
        return own.unflatten(0, (-1, width(self.loss))).mT if self.loss.multiclass else own

    def as_strips(self, values: Tensor) -> Tensor:
        return values.mT.flatten(0, 1) if self.loss.multiclass else values


class StripLoss:
    """Σ_i weights_i ℓ(z_i, y_i). A slope is a derivative of ℓ, without its weight."""

    def __init__(self, blocks: list[Block], weights: Tensor) -> None:
        self.blocks = blocks
        self.weights = weights
        self.smooth = all(block.loss.smooth for block in blocks)
        self.quadratic = all(block.loss._quadratic for block in blocks)
        self.multiclass = any(block.loss.multiclass for block in blocks)
        pooled = any(block.loss._of_residual_norm and not block.loss.smooth for block in blocks)
        self.elementwise = not (self.multiclass or pooled)

    def task_values(self, scores: Tensor) -> Tensor:
        return self._add(
            lambda loss, labels, z: loss.pool(labels.task_sums(loss.value(z, labels.y))), scores
        )

    def value(self, scores: Tensor) -> Tensor:
        return self.task_values(scores).sum()

    def slopes(self, scores: Tensor) -> Tensor:
        return self._map(lambda loss, labels, z: loss._slopes(z, labels), scores)

    def curvature(self, scores: Tensor, damping: float = 0.0) -> Tensor:
        """Second derivatives, without their weights."""

        def damped(loss: Loss, labels: Labels, z: Tensor) -> Tensor:
            curvature, extra = loss.curvature(z, labels.y), loss._damping(z, labels.y)
            return curvature if extra is None else curvature + damping * extra

        return self._map(damped, scores)

    def prox(self, scores: Tensor, step: Tensor) -> Tensor:
        """The prox in the weights' metric. An elementwise loss also takes a step for each score."""
        values = [
            b.loss._task_prox(b.take(scores), b.labels, b.take(step) if step.ndim else step)
            for b in self.blocks
        ]
        return self._merge(values, scores)

    def conjugate(self, slopes: Tensor) -> Tensor | None:
        """The conjugate at `weights · slopes`, for clipped slopes; None if a loss has none."""
        values = self.task_conjugates(slopes)
        return None if values is None else values.sum()

    def task_conjugates(self, slopes: Tensor) -> Tensor | None:
        total = None
        for block in self.blocks:
            values = block.loss.conjugate(block.take(slopes), block.labels.y)
            if values is None:
                return None
            value = block.labels.task_sums(values)
            total = value if total is None else total + value
        return total

    def clip(self, slopes: Tensor) -> Tensor:
        """Move slopes into the conjugate's domain."""
        return self._map(lambda loss, labels, u: loss._clip_slopes(u, labels), slopes)

    def room(self, slopes: Tensor) -> Tensor | None:
        """How freely each slope may move, as a curvature; None if none has a bound."""
        rooms = [
            block.loss._slope_room(block.take(slopes), block.labels.y) for block in self.blocks
        ]
        if all(room is None for room in rooms):
            return None
        filled = [
            torch.ones_like(block.take(slopes)) if room is None else room
            for block, room in zip(self.blocks, rooms, strict=True)
        ]
        return self._merge(filled, slopes)

    def couplings(self, slopes: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The arguments of `Design.coupled_gram` for each block whose outputs share curvature."""
        for block in self.blocks:
            coupling = block.loss._coupling(block.take(slopes), block.labels.y)
            if coupling is not None:
                strips = block.take(torch.arange(len(slopes), device=slopes.device)[:, None])
                yield strips[:, 0], block.labels.weights, coupling

    def bend(self, slopes: Tensor, curvature: Tensor, change: Tensor) -> Tensor:
        """How the slopes move, to first order, when the scores move by `change`."""
        moved = curvature * change
        for strips, _, coupling in self.couplings(slopes) if self.multiclass else ():
            moved[strips] -= coupling.mT * moved[strips].sum(1, keepdim=True)
        return moved

    def diagonal(self, slopes: Tensor, curvature: Tensor) -> Tensor:
        """How much of a score's own change `bend` passes on to its slope."""
        for strips, _, coupling in self.couplings(slopes) if self.multiclass else ():
            curvature = curvature.index_put((strips,), (coupling * (1 - coupling)).mT.clamp_min(0))
        return curvature

    def classifies(self, scores: Tensor) -> Tensor:
        """For each task, whether it is a classification."""
        found = torch.zeros(self.blocks[0].labels.n_tasks, dtype=torch.bool, device=scores.device)
        for block in self.blocks:
            if block.loss._margins(block.take(scores[:, :0]), block.labels.y[:, :0]) is not None:
                found.index_fill_(0, block.tasks, True)
        return found

    def separated(self, scores: Tensor) -> Tensor:
        """For each task, whether it is a classification in which every label is scored right."""

        def all_right(loss: Loss, labels: Labels, z: Tensor) -> Tensor:
            margins = loss._margins(z, labels.y)
            if margins is None:
                return z.new_zeros(labels.n_tasks)
            return (labels.task_sums((margins <= 0).to(z.dtype)) == 0) & (
                labels.task_sums((margins > 0).to(z.dtype)) > 0
            )

        return self._add(all_right, scores) > 0

    def _add(self, per_task: Callable[[Loss, Labels, Tensor], Tensor], strips: Tensor) -> Tensor:
        first, *rest = (per_task(b.loss, b.labels, b.take(strips)) for b in self.blocks)
        return sum(rest, first)

    def _map(self, function: Callable[[Loss, Labels, Tensor], Tensor], strips: Tensor) -> Tensor:
        return self._merge(
            [function(b.loss, b.labels, b.take(strips)) for b in self.blocks], strips
        )

    def _merge(self, values: list[Tensor], like: Tensor) -> Tensor:
        if len(values) == 1:
            return self.blocks[0].as_strips(values[0])
        merged = torch.empty_like(like)
        for block, value in zip(self.blocks, values, strict=True):
            merged[block.strips] = block.as_strips(value)
        return merged
