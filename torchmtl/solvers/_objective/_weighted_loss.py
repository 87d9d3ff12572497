"""The weighted loss of all tasks, as a function of the tiles of scores."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchmtl.solvers._objective._block import LossBlock, weights_on


class WeightedLoss:
    """Σ_i weights_i ℓ(z_i, y_i). Its derivatives are those of ℓ, without the weights."""

    def __init__(self, blocks: list[LossBlock], weights: Tensor) -> None:
        self.blocks = blocks
        self.weights = weights
        self.smooth = all(block.loss.smooth for block in blocks)
        self.quadratic = self.smooth and all(block.of_residual_norm for block in blocks)
        self.multiclass = any(block.loss.multiclass for block in blocks)
        self.bounded_curvature = all(block.max_curvature is not None for block in blocks)
        self.elementwise = not (self.multiclass or any(block.pooled for block in blocks))

    def on_rows(self, rows: Tensor | slice, dtype: torch.dtype) -> "WeightedLoss":
        """The loss of some of this rank's shared rows, in this dtype."""
        blocks = [block.on_rows(rows, dtype) for block in self.blocks]
        return WeightedLoss(blocks, weights_on(self.weights, rows, dtype))

    def to(self, dtype: torch.dtype) -> "WeightedLoss":
        return WeightedLoss([block.to(dtype) for block in self.blocks], self.weights.to(dtype))

    def computes_in(self, dtype: torch.dtype) -> bool:
        return all(block.loss.computes_in(dtype) for block in self.blocks)

    def constant_values(self, constants: Tensor) -> Tensor:
        """`task_values` where each tile has one score, `(tiles, 1)`."""
        first, *rest = (block.task_values(z) for block, z in self._tallied(constants))
        return sum(rest, first)

    def constant_derivative_squares(self, constants: Tensor) -> Tensor:
        """The weighted sum of the squared derivatives there."""
        sums = [
            own.labels.task_sums(own.derivatives(z).square()) for own, z in self._tallied(constants)
        ]
        return torch.stack([each.sum() for each in sums]).sum()

    def floors(self, zeros: Tensor) -> Tensor | None:
        """Each task's least loss, given `(tiles, 1)` zeros; None if a loss has no conjugate."""
        values = _task_conjugates(self._tallied(zeros))
        return None if values is None else -values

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

    def derivative_ratios(self, scores: Tensor) -> Tensor:
        return self.map(LossBlock.derivative_ratios, scores)

    def conjugate(self, derivatives: Tensor) -> Tensor | None:
        """The conjugate at `weights · derivatives`, once clipped; None if a loss has none."""
        values = _task_conjugates((block, block.take(derivatives)) for block in self.blocks)
        return None if values is None else values.sum()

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
            coupling = block.coupling(block.take(derivatives))
            if coupling is not None:
                tiles = block.take(
                    torch.arange(len(derivatives), device=derivatives.device)[:, None]
                )
                yield tiles[:, 0], block.labels.weights, coupling

    def hessian_times(self, derivatives: Tensor, curvature: Tensor, change: Tensor) -> Tensor:
        """The Hessian in the scores, without the labels' weights, times `change`."""
        moved = curvature * change
        for tiles, _, coupling in self.couplings(derivatives) if self.multiclass else ():
            moved[tiles] -= coupling.mT * (coupling.mT * change[tiles]).sum(1, keepdim=True)
        return moved

    def diagonal(self, derivatives: Tensor, curvature: Tensor) -> Tensor:
        """The diagonal of that Hessian."""
        for tiles, _, coupling in self.couplings(derivatives) if self.multiclass else ():
            own = (curvature[tiles] - coupling.mT.square()).clamp_min(0)
            curvature = curvature.index_put((tiles,), own)
        return curvature

    def classifies(self, scores: Tensor) -> Tensor:
        """For each task, whether it is a classification."""
        found = torch.zeros(self.blocks[0].labels.n_tasks, dtype=torch.bool, device=scores.device)
        for block in self.blocks:
            if block.classifies:
                found.index_fill_(0, block.tasks, True)
        return found

    def for_each_tile(self, holds: Callable[[LossBlock], bool], like: Tensor) -> Tensor:
        """1 for the tiles of the blocks for which something holds and else 0, as `like`."""
        return self.map(lambda block, z: torch.full_like(z, holds(block)), like[:, None])[:, 0]

    def classification_counts(self, scores: Tensor) -> Tensor:
        """`(2, n_tasks)`: the weights of a classification's labels scored wrong, and right."""
        return self._add(LossBlock.classification_counts, scores)

    def squares(self, tiles: Tensor) -> Tensor:
        """The weighted sum of squares."""
        return self._add(lambda block, own: block.labels.task_sums(own.square()).sum(), tiles)

    def _tallied(self, constants: Tensor) -> Iterator[tuple[LossBlock, Tensor]]:
        for block in self.blocks:
            few = block.tallied
            yield few, few.take(constants.expand(-1, few.labels.y.shape[1]))

    def _add(self, per_task: Callable[[LossBlock, Tensor], Tensor], tiles: Tensor) -> Tensor:
        first, *rest = (per_task(block, block.take(tiles)) for block in self.blocks)
        return sum(rest, first)

    def map(self, function: Callable[[LossBlock, Tensor], Tensor], tiles: Tensor) -> Tensor:
        """The tiles that a function makes of each block's share."""
        return self._merge([function(block, block.take(tiles)) for block in self.blocks], tiles)

    def _merge(self, values: list[Tensor], like: Tensor) -> Tensor:
        if len(values) == 1:
            return self.blocks[0].as_tiles(values[0])
        merged = torch.empty_like(like)
        for block, value in zip(self.blocks, values, strict=True):
            merged[block.tiles] = block.as_tiles(value)
        return merged


def most_weights(n_tasks: int, n_outputs: int) -> int:
    """The weights that a shared row may need. Where tasks differ in theirs, each score has one."""
    return 1 if n_tasks == 1 else n_outputs


def _task_conjugates(shares: Iterable[tuple[LossBlock, Tensor]]) -> Tensor | None:
    total = None
    for block, derivatives in shares:
        values = block.loss.conjugate(derivatives, block.labels.y)
        if values is None:
            return None
        value = block.labels.task_sums(values)
        total = value if total is None else total + value
    return total
