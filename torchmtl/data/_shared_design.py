"""The design in which every task has the same rows."""

from dataclasses import dataclass

from torch import Tensor

from torchmtl.data._design import Design, panels
from torchmtl.data._matrix import Products, chunks


@dataclass(frozen=True)
class SharedDesign(Design):
    """One tile for each output, over all the rows."""

    @property
    def length(self) -> int:
        return self.matrix.shape[0]

    @property
    def product_cost(self) -> float:
        return self.matrix.n_entries * self.n_outputs

    @property
    def tiles_are_outputs(self) -> bool:
        return True

    def tile_rows(self, tiles: Tensor | slice, within: slice = slice(None)) -> Tensor:
        return self._centered(self.matrix.rows(within))[None]

    def n_grams(self, weights: Tensor) -> int:
        return len(weights)

    def row_gradient(self, tiles: Tensor, weight: Tensor) -> Tensor:
        return tiles.T @ weight

    def _products(self) -> Products:
        return self.matrix

    def _row_weights(self, weights: Tensor) -> Tensor:
        return (weights.mean(0) * self.n_outputs).expand(self.length)

    def _add_grams(self, grams: Tensor, weights: Tensor, first: int) -> None:
        uniform = weights.shape[1] == 1
        for part in chunks(self.length, grams.shape[-1], at_least=256):
            rows = self._with_ones(self.tile_rows(slice(None), part)[0].to(grams.dtype))
            for panel in panels(first, grams.shape[-1]):
                left, right = rows[:, panel].T, rows[:, : panel.stop]
                if uniform:
                    grams[:, panel, : panel.stop].addcmul_(weights[:, None], left @ right)
                    continue
                left = left.contiguous()
                for some in chunks(len(weights), left.numel()):
                    grams[some, panel, : panel.stop] += (weights[some, None, part] * left) @ right
