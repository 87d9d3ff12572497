"""One interface for every data layout: the linear map from a weight and a bias to scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torchmtl._numerics import divide_or_zero
from torchmtl.data._matrix import Matrix, Products, chunks
from torchmtl.data._ranks import Ranks
from torchmtl.data._sparse import SparseMatrix

# The rows of a Gram matrix that one product gives. Panels skip the upper triangle.
PANEL = 128


@dataclass(frozen=True)
class Design:
    """Scores as tiles: a `(tiles, length)` tensor in which each row belongs to one output.

    An output is a row of the weight. Here each has one tile, over all the rows; `TiledDesign` gives
    each task rows of its own. Tile weights broadcast to `(tiles, length)`. Every sum over rows is
    also a sum over the ranks.

    A feature is `(x − center)·scale`, computed on the fly. Weights, gradients and Gram matrices are
    in those units, and the bias is the score at `center`.

    Attributes:
        matrix: This rank's rows.
        center: A point near the features' mean; None for a model without a bias.
        outputs: Each tile's output.
        n_outputs: The number of rows of the weight.
        ranks: The processes that share the rows.
        scale: The factor on each column, which is 0 for a dead one; None where all are 1.
    """

    matrix: Matrix
    center: Tensor | None
    outputs: Tensor
    n_outputs: int
    ranks: Ranks
    scale: Tensor | None = field(default=None, kw_only=True)

    # Whether every output scores all the rows.
    shares_rows: ClassVar[bool] = True

    @property
    def n_features(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_sparse(self) -> bool:
        """Whether a product costs in proportion to the non-zero entries."""
        return isinstance(self.matrix, SparseMatrix)

    @property
    def length(self) -> int:
        """The number of scores in a tile."""
        return self.matrix.shape[0]

    @property
    def product_cost(self) -> float:
        """The multiplications in one call of `scores`, on this rank."""
        return self.matrix.n_entries * self.n_outputs

    @property
    def tiles_are_outputs(self) -> bool:
        """Whether tile t holds all the rows of output t."""
        return True

    @cached_property
    def squared(self) -> Self | None:
        """The design of a sparse X's squared entries, without a centre; None for a dense X."""
        if not isinstance(self.matrix, SparseMatrix):
            return None
        return replace(self, matrix=self.matrix.squared(), center=None)

    def tile_rows(self, tiles: Tensor | slice, within: slice = slice(None)) -> Tensor:
        """The centred features of some tiles: `(tiles or 1, length, n_features)`."""
        return self._centered(self.matrix.rows(within))[None]

    def n_grams(self, weights: Tensor) -> int:
        """How many Gram matrices these weights give: 1 if all outputs have the same."""
        return len(weights)

    def row_gradient(self, tiles: Tensor, weight: Tensor) -> Tensor:
        """The gradient of ⟨tiles, scores⟩ in this rank's features: `(rows, n_features)`."""
        return tiles.T @ weight

    def scaled(self, values: Tensor) -> Tensor:
        """Each column times its scale. That takes the design's weight to the units of X."""
        return values if self.scale is None else values * self.scale.to(values.dtype)

    def unscaled(self, values: Tensor) -> Tensor:
        """The inverse of `scaled`, with 0 in a dead column."""
        return values if self.scale is None else divide_or_zero(values, self.scale.to(values.dtype))

    def in_units_of_x(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias that give the same scores from the rows as they are stored."""
        weight = self.scaled(weight)
        if self.center is None:
            return weight, torch.zeros_like(bias)
        return weight, bias.addmv(weight, self.center.to(bias.dtype), alpha=-1)

    def in_own_units(self, gradient: Tensor, bias_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint of `in_units_of_x`. It overwrites the gradient."""
        if self.center is None:
            return self.scaled(gradient), torch.zeros_like(bias_gradient)
        gradient.addr_(bias_gradient, self.center.to(gradient.dtype), alpha=-1)
        return self.scaled(gradient), bias_gradient

    def scores(self, weight: Tensor, bias: Tensor) -> Tensor:
        if self.center is None:
            return self._products.times(self.scaled(weight))
        weight, offset = self.in_units_of_x(weight, bias)
        return self._products.times(weight).add_(self.per_tile(offset))

    def constant_scores(self, bias: Tensor) -> Tensor:
        """The scores at W = 0, as a view that takes no memory."""
        return self.per_tile(bias).expand(len(self.outputs), self.length)

    def adjoint(self, tiles: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨tiles, scores⟩ in the weight and in the bias."""
        product = self.ranks.sum(self._products.transposed_times(tiles))
        if self.center is None:
            return self.scaled(product), product.new_zeros(self.n_outputs)
        return self.in_own_units(product, self.output_sums(tiles))

    def per_tile(self, per_output: Tensor) -> Tensor:
        """One value for each output, shaped to broadcast to the tiles."""
        return per_output[:, None] if self.tiles_are_outputs else per_output[self.outputs, None]

    def output_sums(self, tiles: Tensor) -> Tensor:
        sums = tiles.expand(len(self.outputs), self.length).sum(1)
        if not self.tiles_are_outputs:
            sums = sums.new_zeros(self.n_outputs).index_add_(0, self.outputs, sums)
        return self.ranks.sum(sums)

    def squares(self, weights: Tensor) -> Tensor:
        """The diagonal of the outputs' mean Gram matrix."""
        squares = self.matrix.squares(self._row_weights(weights), self.center)
        return self.scaled(self.scaled(self.ranks.sum(squares))) / self.n_outputs

    def output_squares(self, weights: Tensor) -> Tensor:
        """The diagonal of each output's Gram matrix, `(n_outputs, n_features)`."""
        weights = weights.expand(len(self.outputs), self.length)
        if self.squared is not None:
            squares = self.squared.adjoint(weights)[0]
            if self.center is not None:  # Σ(x − c)² = Σx² − c·(2·Σ(x − c) + Σc)
                sums, totals = self.adjoint(weights)
                squares -= self.center * (2 * sums + totals.outer(self.scaled(self.center)))
            return self.scaled(squares).clamp_min(0)
        sums = weights.new_zeros(len(self.outputs), 1, self.n_features)
        for part in chunks(self.length, self.n_features, device=weights.device):
            squares = self.tile_rows(slice(None), part).to(weights.dtype).square()
            sums += weights[:, None, part].contiguous() @ squares.squeeze(0)
        totals = sums.new_zeros(self.n_outputs, self.n_features)
        return self.ranks.sum(totals.index_add_(0, self.outputs, sums[:, 0]))

    def grams(self, weights: Tensor, known: Tensor | None = None) -> Tensor:
        """Each output's Σ_i weights_i x_i x_iᵀ, `(n_grams, size, size)`.

        With a bias, x_i starts with a 1. `known` is a leading block that is not computed again.
        """
        size = self.n_features + (self.center is not None)
        first = 0 if known is None else known.shape[-1]
        grams = weights.new_zeros(self.n_grams(weights), size, size)
        self._add_grams(grams, weights, first)
        lower = self.ranks.sum(grams).tril_()
        grams = lower + lower.tril(-1).mT
        if known is not None:
            grams[:, :first, :first] = known
        return grams

    def summed_gram(self, weights: Tensor) -> Tensor:
        """The sum of the outputs' Gram matrices, without the bias, in one pass over the rows."""
        row_weights, matrix = self._row_weights(weights), self.matrix
        used, gram = row_weights.nonzero()[:, 0], weights.new_zeros(2 * [self.n_features])
        for part in chunks(len(used), self.n_features, self.n_features, weights.device):
            rows = self._centered(matrix.rows(used[part]).to(gram.dtype))
            weighted = rows.T * row_weights[used[part]]
            if not self.is_sparse:
                gram.addmm_(weighted, rows)
                continue
            product = matrix.take(used[part], gram.dtype).transposed_times(weighted)
            if self.center is not None:
                product.addr_(weighted.sum(1), self.center, alpha=-1)
            gram += self.scaled(product)
        return self.ranks.sum(gram)

    def coupled_gram(self, tiles: Tensor, weights: Tensor, coupling: Tensor) -> Tensor:
        """Σ_i weights_i (p_i ⊗ x_i)(p_i ⊗ x_i)ᵀ over the flattened weight, with x as in `grams`.

        `tiles` is `(groups, width)` and names tiles on the same rows; `coupling` holds p as
        `(groups, length, width)`.
        """
        size = self.n_features + (self.center is not None)
        groups, width = tiles.shape
        blocks = coupling.new_zeros(groups, width * size, width * size)
        coupling = coupling * weights.sqrt()[..., None]
        for part in chunks(self.length, groups * width * size, at_least=64):
            rows = self._with_ones(self.tile_rows(tiles[:, 0], part).to(coupling.dtype))
            outer = (coupling[:, part, :, None] * rows[:, :, None, :]).flatten(2)
            blocks.baddbmm_(outer.mT, outer)
        index = self.outputs[tiles[:, :1]] * size + torch.arange(width * size, device=tiles.device)
        gram = coupling.new_zeros(self.n_outputs * size, self.n_outputs * size)
        gram.index_put_((index[:, :, None], index[:, None, :]), blocks, accumulate=True)
        return self.ranks.sum(gram)

    def columns(self, features: Tensor) -> Self:
        """The design of these features, in this order."""
        center = None if self.center is None else self.center[features]
        scale = None if self.scale is None else self.scale[features]
        return replace(self, matrix=self.matrix.columns(features), center=center, scale=scale)

    def to(self, dtype: torch.dtype) -> Self:
        """The design for weights of this dtype. The matrix serves any."""
        center, scale = (own if own is None else own.to(dtype) for own in (self.center, self.scale))
        return replace(self, center=center, scale=scale)

    def _centered(self, rows: Tensor) -> Tensor:
        rows = rows if self.center is None else rows - self.center
        return rows if self.scale is None else rows * self.scale

    def _with_ones(self, rows: Tensor) -> Tensor:
        return rows if self.center is None else torch.nn.functional.pad(rows, (1, 0), value=1.0)

    @cached_property
    def _products(self) -> Products:
        return self.matrix

    def _row_weights(self, weights: Tensor) -> Tensor:
        """For each row of the matrix, the sum of the weights on it."""
        return (weights.mean(0) * self.n_outputs).expand(self.length)

    def _add_grams(self, grams: Tensor, weights: Tensor, first: int) -> None:
        """Add to the lower triangles, from the row `first` on."""
        for part in chunks(self.length, grams.shape[-1], at_least=256):
            rows = self._with_ones(self.tile_rows(slice(None), part)[0].to(grams.dtype))
            if weights.shape[1] == 1:
                # The matrix is symmetric, so each panel of its rows stops at the diagonal.
                for start in range(first, rows.shape[1], PANEL):
                    panel, left = slice(start, start + PANEL), slice(start + PANEL)
                    product = rows[:, panel].T @ rows[:, left]
                    grams[:, panel, left].addcmul_(weights[:, None], product)
                continue
            new = rows[:, first:].T.contiguous()
            for some in chunks(len(weights), new.numel()):
                grams[some, first:] += (weights[some, None, part] * new) @ rows
