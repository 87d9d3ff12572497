"""The loss and its gradient, one block of rows at a time. No array has all rows and all outputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.data import DenseMatrix, Design, SparseMatrix, chunks
from torchmtl.solvers._objective._block import by_row
from torchmtl.solvers._objective._weighted_loss import WeightedLoss, most_weights

# A product with fewer rows than this runs below the processor's speed.
FEWEST_ROWS = 1024
# The blocks' labels are kept in the working dtype while they take no more bytes than this.
KEPT_LABELS = 2**26
# The rows with a weight are copied if they are at most this share of an X of so many entries.
KEPT_ROWS, COPIED_ENTRIES = 0.92, 2**25

OnRows = Callable[[Tensor | slice, torch.dtype], WeightedLoss]
# From a loss and its scores to sums by `Labels.task_sums`, which add up over blocks of rows.
SumOverLabels = Callable[[WeightedLoss, Tensor], Tensor]


class Evaluation(NamedTuple):
    """The loss at a point, and its gradients in the weight and in the bias."""

    loss: Tensor
    gradient: Tensor
    bias_gradient: Tensor


class RowBlock(NamedTuple):
    """Some rows of X, neither centred nor scaled, and the loss of their scores."""

    x: Tensor | SparseMatrix
    loss: WeightedLoss

    def scores(self, weight: Tensor, offset: Tensor) -> Tensor:
        """The tiles, for a map from `RowBlocks.affine`. Each row's scores lie side by side."""
        if isinstance(self.x, SparseMatrix):
            scores = self.x.times(weight).add_(offset[:, None])
        else:
            scores = torch.addmm(offset, self.x, weight.T).T
        if self.loss.weights.shape[1] > 1 and not self.loss.bounded_curvature:
            scores.masked_fill_(self.loss.weights == 0, 0)  # It might overflow in the loss.
        return scores


def without_unweighted_rows(
    design: Design, weights: Tensor, on_rows: OnRows
) -> tuple[Design, OnRows]:
    """A copy of the rows that have a weight, as a fold's do, where that is small and saves work."""
    matrix = design.matrix
    if weights.shape[1] == 1 or design.is_sparse or matrix.n_entries > COPIED_ENTRIES:
        return design, on_rows
    kept = weights.any(0).nonzero()[:, 0]
    if not 0 < len(kept) <= KEPT_ROWS * design.length:
        return design, on_rows
    design = replace(design, matrix=DenseMatrix(matrix.rows(kept)))
    return design, lambda rows, dtype: on_rows(kept[rows], dtype)


class RowBlocks:
    """This rank's rows in blocks that suit the device, in one dtype.

    Points are in the design's units, and in `dtype` or the widest. A gradient has its point's
    dtype, and a loss the widest. Work on the rows is in `dtype`. Results are sums over all ranks.
    """

    def __init__(
        self,
        design: Design,
        summary: WeightedLoss,
        on_rows: OnRows,
        dtype: torch.dtype,
        parts: list[slice] | None = None,
    ) -> None:
        self.design, self.dtype, self.summary, self._on_rows = design, dtype, summary, on_rows
        self._center = None if design.center is None else design.center.to(dtype)
        self.parts = parts or self.chunks(design.length)
        width = most_weights(summary.blocks[0].labels.n_tasks, design.n_outputs)
        kept = width * design.length * dtype.itemsize <= KEPT_LABELS
        self._losses = [on_rows(part, dtype) for part in self.parts] if kept else None

    def __iter__(self) -> Iterator[RowBlock]:
        """A block's rows are good until the next block is taken."""
        buffer: Tensor | None = None
        for part, loss in zip(self.parts, self.losses(), strict=True):
            x = self._stored(part)
            if isinstance(x, Tensor) and x.dtype != self.dtype:
                # Fresh memory for each block would cost more than the conversion.
                buffer = x.new_empty(x.shape, dtype=self.dtype) if buffer is None else buffer
                x = buffer[: len(x)].copy_(x)
            yield RowBlock(x, loss)

    def losses(self) -> Iterator[WeightedLoss]:
        """Each block's loss, for work that needs no features."""
        return iter(self._losses or (self._on_rows(part, self.dtype) for part in self.parts))

    def chunks(self, n_rows: int) -> list[slice]:
        """Slices of so many rows, each the size of a block. A rank without rows has one too."""
        size, n_outputs = self.design.n_features, self.design.n_outputs
        widest, fewest = max(size, n_outputs), FEWEST_ROWS
        if self.design.is_sparse:
            # Each block's product fills an array the size of the weight.
            widest, fewest = n_outputs, max(fewest, size)
        parts = chunks(n_rows, widest // 2, fewest, self.summary.weights.device)
        return list(parts) or [slice(0)]

    def take(self, rows: Tensor | slice) -> RowBlock:
        x = self._stored(rows)
        x = x.to(self.dtype) if isinstance(x, Tensor) else x
        return RowBlock(x, self._on_rows(rows, self.dtype))

    def center(self, dtype: torch.dtype) -> Tensor | None:
        return self._center if dtype == self.dtype else self.design.center

    def affine(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias that act on the rows as they are stored."""
        center, weight = self.center(weight.dtype), self.design.scaled(weight)
        offset = bias if center is None else bias.addmv(weight, center, alpha=-1)
        return by_row(weight, self.dtype), offset.to(self.dtype)

    def summed(self, sums: SumOverLabels, weight: Tensor, bias: Tensor) -> Tensor:
        affine = self.affine(weight, bias)
        each = (sums(block.loss, block.scores(*affine)) for block in self)
        return self.design.ranks.sum(reduce(torch.add, each))

    def evaluate(self, weight: Tensor, bias: Tensor) -> Evaluation:
        """One pass over the rows: each block serves both products while it is in the cache."""
        affine, value, sums = self.affine(weight, bias), None, self.new_sums(bias.dtype)
        for block in self:
            scores = block.scores(*affine)
            value = _plus(value, block.loss.value(scores), self.summary.weights.dtype)
            sums.add(block.loss.derivatives(scores).mul_(block.loss.weights), block.x)
        assert value is not None
        return Evaluation(self.design.ranks.sum(value), *sums.adjoint())

    def new_sums(self, dtype: torch.dtype | None = None) -> "RowSums":
        dtype = dtype or self.summary.weights.dtype
        return RowSums(self.design, self.center(dtype), dtype)

    def _stored(self, rows: Tensor | slice) -> Tensor | SparseMatrix:
        matrix = self.design.matrix
        return matrix.take(rows) if isinstance(matrix, SparseMatrix) else matrix.rows(rows)


class RowSums:
    """`Design.adjoint` of tiles that come a block at a time."""

    def __init__(self, design: Design, center: Tensor | None, dtype: torch.dtype) -> None:
        self._design, self._center, self._dtype = design, center, dtype
        self._products: Tensor | None = None
        self._sums: Tensor | None = None

    def add(self, tiles: Tensor, x: Tensor | SparseMatrix) -> None:
        products = x.transposed_times(tiles) if isinstance(x, SparseMatrix) else tiles @ x
        self._products = _plus(self._products, products, self._dtype)
        self._sums = _plus(self._sums, tiles.sum(1), self._dtype)

    def adjoint(self) -> tuple[Tensor, Tensor]:
        assert self._products is not None
        assert self._sums is not None
        design, products = self._design, self._design.ranks.sum(self._products)
        if self._center is None:
            return design.scaled(products), torch.zeros_like(self._sums)
        sums = design.ranks.sum(self._sums)
        return design.scaled(products.addr(sums, self._center, alpha=-1)), sums


def _plus(total: Tensor | None, more: Tensor, dtype: torch.dtype) -> Tensor:
    """A running sum. It starts without zeros, since an accelerator often has a single block."""
    return more.to(dtype) if total is None else total.add_(more)
