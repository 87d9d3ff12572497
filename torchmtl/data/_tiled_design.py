"""The design in which each row belongs to one task."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.data._design import Design
from torchmtl.data._matrix import CHUNK_ENTRIES, Products, chunks


@dataclass(frozen=True)
class Tiling:
    """Each task's rows, cut into tiles of one length. Only a task's last tile has padding.

    Attributes:
        rows: `(tiles, length)` row numbers; padding repeats the task's last row.
        is_real: False on the padding.
        task: Each tile's task, ascending.
        one_each: Whether every task has exactly one tile.
    """

    rows: Tensor
    is_real: Tensor
    task: Tensor
    one_each: bool


def tile(task_index: Tensor, n_tasks: int, n_features: int) -> Tiling:
    """Tile the rows with at most a third of padding, however uneven the tasks are."""
    n_rows = len(task_index)
    counts = torch.bincount(task_index, minlength=n_tasks)
    fewest, length = torch.stack(counts.aminmax()).tolist()
    most = length
    if 3 * length * n_tasks > 4 * n_rows:
        length = n_rows // (3 * n_tasks)
    length = max(1, min(length, max(CHUNK_ENTRIES // n_features, 512)))

    tiles = (counts + length - 1) // length
    task = torch.repeat_interleave(tiles)
    number = torch.arange(len(task), device=task.device) - (tiles.cumsum(0) - tiles)[task]
    within = number[:, None] * length + torch.arange(length, device=task.device)
    count, start = counts[task, None], (counts.cumsum(0) - counts)[task, None]
    rows = task_index.argsort(stable=True)[start + within.minimum(count - 1)]
    return Tiling(rows, within < count, task, one_each=fewest > 0 and most <= length)


@dataclass(frozen=True)
class TiledDesign(Design):
    """One tile of scores for each tile of labels and each output of its task."""

    rows: Tensor
    one_each: bool

    shares_rows: ClassVar[bool] = False

    @property
    def length(self) -> int:
        return self.rows.shape[1]

    @property
    def product_cost(self) -> float:
        # Each entry serves one output, so these products wait on memory, not on arithmetic.
        return 4 * self.matrix.n_entries * self.rows.numel() / max(self.matrix.shape[0], 1)

    @property
    def tiles_are_outputs(self) -> bool:
        return self.one_each

    def tile_rows(self, tiles: Tensor | slice, within: slice = slice(None)) -> Tensor:
        return self._centered(self.matrix.rows(self.rows[tiles, within]))

    def n_grams(self, weights: Tensor) -> int:
        return self.n_outputs

    def row_gradient(self, tiles: Tensor, weight: Tensor) -> Tensor:
        gradient = weight.new_zeros(self.matrix.shape)
        for part in chunks(len(self.rows), self.length * self.n_features):
            outer = tiles[part, :, None] * weight[self.outputs[part], None]
            gradient.index_add_(0, self.rows[part].flatten(), outer.flatten(0, 1))
        return gradient

    @cached_property
    def _products(self) -> Products:
        return self.matrix.tiles(self.rows, self.outputs, self.n_outputs)

    def _row_weights(self, weights: Tensor) -> Tensor:
        zeros = weights.new_zeros(self.matrix.shape[0])
        return zeros.index_add_(0, self.rows.flatten(), weights.flatten())

    def _add_grams(self, grams: Tensor, weights: Tensor, first: int) -> None:
        size = grams.shape[-1]
        for part in chunks(len(self.rows), size * max(size, self.length)):
            rows = self._with_ones(self.tile_rows(part).to(grams.dtype))
            weighted = (rows[..., first:] * weights[part, :, None]).mT
            if self.one_each:
                grams[part, first:].baddbmm_(weighted, rows)
            else:
                grams[:, first:].index_add_(0, self.outputs[part], weighted @ rows)
