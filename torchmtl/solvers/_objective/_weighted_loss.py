"""The weighted loss of all tasks, as a function of the tiles of scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchmtl.losses import task_totals
from torchmtl.solvers._objective._block import LossBlock, weights_on

OfBlock = Callable[[LossBlock, Tensor], Tensor]


class WeightedLoss:
    """Σ_i weights_i ℓ(z_i, y_i). Its derivatives are those of ℓ, without the weights."""

    def __init__(self, blocks: list[LossBlock], weights: Tensor) -> None:
        self.blocks = blocks
        self.weights = weights
        self.smooth = all(block.loss.smooth for block in blocks)
        self.quadratic = self.smooth and all(block.loss.of_residual_norm for block in blocks)
        self.multiclass = any(block.loss.multiclass for block in blocks)
        self.bounded_curvature = all(block.loss.max_curvature is not None for block in blocks)
        self.elementwise = not (self.multiclass or any(block.loss.pooled for block in blocks))

    @cached_property
    def unlabelled(self) -> Tensor | None:
        """The scores without a label. They may be anything, and must not overflow in the loss."""
        return None if self.quadratic or self.weights.shape[1] == 1 else self.weights == 0

    def on_rows(self, rows: Tensor | slice) -> WeightedLoss:
        """The loss of some of this rank's shared rows."""
        blocks = [block.on_rows(rows) for block in self.blocks]
        return WeightedLoss(blocks, weights_on(self.weights, rows))

    def to(self, dtype: torch.dtype) -> WeightedLoss:
        return WeightedLoss([block.to(dtype) for block in self.blocks], self.weights.to(dtype))

    def computes_in(self, dtype: torch.dtype) -> bool:
        return all(block.loss.computes_in(dtype) for block in self.blocks)

    @property
    def has_conjugate(self) -> bool:
        return all(block.loss.has_conjugate for block in self.blocks)

    def task_weights(self) -> Tensor:
        """Each task's sum of its labels' weights."""
        return reduce(torch.add, (task_totals(block.labels) for block in self.blocks))

    def at_constants(self, sums: OfBlock, constants: Tensor) -> Tensor:
        """Some sums over the labels where each tile has one score, `(tiles, 1)`."""
        return self._add(lambda block, z: block.at_constants(sums, z), constants)

    def task_values(self, scores: Tensor) -> Tensor:
        return self._add(LossBlock.task_values, scores)

    def value(self, scores: Tensor) -> Tensor:
        return self.task_values(scores).sum()

    def derivatives(self, scores: Tensor) -> Tensor:
        return self.map(LossBlock.derivatives, scores)

    def curvature(self, scores: Tensor, damping: float = 0.0) -> Tensor:
        """Second derivatives, without their weights."""
        return self.map(lambda block, z: block.curvature(z, damping), scores)

    def prox(self, scores: Tensor, step: Tensor) -> Tensor:
        """The prox in the weights' metric. It takes one step, or `tied_steps`."""
        return self.map(lambda b, z: b.prox(z, b.take(step) if step.ndim else step), scores)

    def tied_steps(self, values: Tensor) -> Tensor:
        return self.map(LossBlock.tied_steps, values)

    def conjugate(self, derivatives: Tensor) -> Tensor | None:
        """The conjugate at `weights · derivatives`, once clipped; None if a loss has none."""
        if not self.has_conjugate:
            return None
        return self._add(LossBlock.task_conjugates, derivatives).sum()

    def clip(self, derivatives: Tensor) -> Tensor:
        """Move derivatives into the conjugate's domain."""
        return self.map(LossBlock.clip, derivatives)

    def barrier_weights(self, derivatives: Tensor) -> Tensor | None:
        """A barrier weight for each derivative, 0 at its bounds; None if none has a bound."""
        found = [block.barrier_weights(block.take(derivatives)) for block in self.blocks]
        if all(own is None for own in found):
            return None
        filled = [
            torch.ones_like(block.take(derivatives)) if own is None else own
            for block, own in zip(self.blocks, found, strict=True)
        ]
        return self._merge(filled, derivatives)

    def couplings(self, derivatives: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The arguments of `Design.coupled_gram` for each block whose outputs share curvature."""
        for block in self.blocks:
            if block.loss.multiclass:
                coupling = block.coupling(block.take(derivatives))
                assert coupling is not None
                tiles = torch.arange(len(derivatives), device=derivatives.device)
                yield block.take(tiles[:, None])[:, 0], block.labels.weights, coupling

    def hessian_times(self, derivatives: Tensor, curvature: Tensor, change: Tensor) -> Tensor:
        """The Hessian in the scores, without the labels' weights, times `change`."""
        moved = curvature * change
        for tiles, _, coupling in self.couplings(derivatives):
            moved[tiles] -= coupling.mT * (coupling.mT * change[tiles]).sum(1, keepdim=True)
        return moved

    def diagonal(self, derivatives: Tensor, curvature: Tensor) -> Tensor:
        """The diagonal of that Hessian."""
        for tiles, _, coupling in self.couplings(derivatives):
            own = (curvature[tiles] - coupling.mT.square()).clamp_min(0)
            curvature = curvature.index_put((tiles,), own)
        return curvature

    def for_each_tile(self, holds: Callable[[LossBlock], bool], like: Tensor) -> Tensor:
        """1 for the tiles of the blocks for which something holds and else 0, as `like`."""
        return self.map(lambda block, z: torch.full_like(z, holds(block)), like[:, None])[:, 0]

    def classification_counts(self, scores: Tensor) -> Tensor:
        """`(2, n_tasks)`: the weights of a classification's labels scored wrong, and right."""
        return self._add(LossBlock.classification_counts, scores)

    def squares(self, tiles: Tensor) -> Tensor:
        """The weighted sum of squares."""
        return self._add(LossBlock.squares, tiles)

    def map(self, function: OfBlock, tiles: Tensor) -> Tensor:
        """The tiles that a function makes of each block's share."""
        return self._merge([function(block, block.take(tiles)) for block in self.blocks], tiles)

    def _add(self, sums: OfBlock, tiles: Tensor) -> Tensor:
        return reduce(torch.add, (sums(block, block.take(tiles)) for block in self.blocks))

    def _merge(self, values: list[Tensor], like: Tensor) -> Tensor:
        if len(values) == 1:
            return self.blocks[0].as_tiles(values[0])
        merged = torch.empty_like(like)
        for block, value in zip(self.blocks, values, strict=True):
            merged[block.tiles] = block.as_tiles(value)
        return merged
