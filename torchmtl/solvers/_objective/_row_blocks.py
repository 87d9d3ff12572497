"""The loss and its gradient, one block of rows at a time. No array has all rows and all outputs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.data import Design, Matrix, chunks
from torchmtl.solvers._objective._weighted_loss import WeightedLoss
from torchmtl.solvers._objective._weighting import Weighting

# A product with fewer rows than this runs below the processor's speed.
FEWEST_ROWS = 1024
# The rows with a weight are copied if they are at most this share of all rows.
KEPT_ROWS = 0.92
# An X with more entries than this is never copied, since its memory would nearly double.
COPIED_ENTRIES = 2**25

# From a loss and its scores to sums by `Labels.task_sums`, which add up over blocks of rows.
SumOverLabels = Callable[[WeightedLoss, Tensor], Tensor]


class LossAndGradient(NamedTuple):
    """The loss at a point, and its gradients in the weight and in the bias."""

    loss: Tensor
    gradient: Tensor
    bias_gradient: Tensor


class RowBlock(NamedTuple):
    """Some rows of X, neither centred nor scaled, and the loss of their scores."""

    x: Matrix
    loss: WeightedLoss

    def scores(self, weight: Tensor, offset: Tensor) -> Tensor:
        """The tiles, for a map from `RowBlocks.affine`."""
        scores = self.x.times(weight).add_(offset[:, None])
        if self.loss.weights.shape[1] > 1 and not self.loss.bounded_curvature:
            scores.masked_fill_(self.loss.weights == 0, 0)  # It might overflow in the loss.
        return scores


class RowBlocks:
    """This rank's rows in blocks that suit the device, in one dtype.

    Points are in the design's units, and in `dtype` or the widest. A gradient has its point's
    dtype, and a loss the widest. Work on the rows is in `dtype`. Results are sums over all ranks.

    Sum over the blocks as they come. A list of their small results would pin the freed memory of
    each block's scores in the heap, until that is as large as all scores together.
    """

    def __init__(self, design: Design, summary: WeightedLoss, lazy: Weighting | None) -> None:
        self.summary, self.dtype, self._lazy = summary, summary.weights.dtype, lazy
        self._rows = _rows_to_copy(design, summary.weights)
        if self._rows is not None:
            design = replace(design, matrix=design.matrix.take(self._rows))
        self.design = self._design_in_dtype = design
        self._parts = self.chunks(design.length)
        self._others: dict[torch.dtype, RowBlocks] = {}

    def to(self, dtype: torch.dtype) -> RowBlocks:
        """The same blocks in another dtype, so that the two can be walked side by side."""
        if dtype != self.dtype and dtype not in self._others:
            other = self._others[dtype] = copy.copy(self)
            other.dtype, other._design_in_dtype, other._others = dtype, self.design.to(dtype), {}
            vars(other).pop("_whole_loss", None)
        return self._others.get(dtype, self)

    def __iter__(self) -> Iterator[RowBlock]:
        return map(self.take, self._parts)

    def losses(self) -> Iterator[WeightedLoss]:
        """Each block's loss, for work that needs no features."""
        return map(self._loss_on, self._parts)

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
        return RowBlock(self.design.matrix.take(rows, self.dtype), self._loss_on(rows))

    def center(self, dtype: torch.dtype) -> Tensor | None:
        return self._design_for(dtype).center

    def affine(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias that act on the rows as they are stored."""
        weight, offset = self._design_for(weight.dtype).in_units_of_x(weight, bias)
        if self.summary.multiclass:  # A softmax is faster where a row's scores lie side by side.
            weight = weight.T.to(self.dtype, copy=True, memory_format=torch.contiguous_format).T
        return weight.to(self.dtype), offset.to(self.dtype)

    def summed(self, sums: SumOverLabels, weight: Tensor, bias: Tensor) -> Tensor:
        affine = self.affine(weight, bias)
        each = (sums(block.loss, block.scores(*affine)) for block in self)
        return self.design.ranks.sum(reduce(torch.add, each))

    def evaluate(self, weight: Tensor, bias: Tensor) -> LossAndGradient:
        """One pass over the rows: each block serves both products while it is in the cache."""
        affine, sums, total = self.affine(weight, bias), self.new_sums(bias.dtype), None
        for block in self:
            scores = block.scores(*affine)
            value = block.loss.task_values(scores).sum(dtype=self.summary.weights.dtype)
            total = value if total is None else total.add_(value)
            sums.add(block.loss.derivatives(scores).mul_(block.loss.weights), block.x)
        assert total is not None
        return LossAndGradient(self.design.ranks.sum(total), *sums.adjoint())

    def new_sums(self, dtype: torch.dtype) -> RowSums:
        return RowSums(self._design_for(dtype), dtype)

    def _loss_on(self, rows: Tensor | slice) -> WeightedLoss:
        if self._lazy is None:
            return self._whole_loss.on_rows(rows)
        return self._lazy.on_rows(rows if self._rows is None else self._rows[rows], self.dtype)

    @cached_property
    def _whole_loss(self) -> WeightedLoss:
        loss = self.summary if self._rows is None else self.summary.on_rows(self._rows)
        return loss.to(self.dtype)

    def _design_for(self, dtype: torch.dtype) -> Design:
        return self._design_in_dtype if dtype == self.dtype else self.design


class RowSums:
    """`Design.adjoint` of tiles that come a block at a time."""

    def __init__(self, design: Design, dtype: torch.dtype) -> None:
        self._design, self._dtype = design, dtype
        # They start without zeros, since an accelerator often has a single block.
        self._sums: list[Tensor] = []

    def add(self, tiles: Tensor, x: Matrix) -> None:
        new = x.transposed_times(tiles), tiles.sum(1)
        for total, more in zip(self._sums, new, strict=False):
            total.add_(more)
        self._sums = self._sums or [each.to(self._dtype) for each in new]

    def adjoint(self) -> tuple[Tensor, Tensor]:
        return self._design.in_own_units(*map(self._design.ranks.sum, self._sums))


def _rows_to_copy(design: Design, weights: Tensor) -> Tensor | None:
    """The rows that have a weight, as a fold's do, where a copy of them is small and saves work."""
    if weights.shape[1] == 1 or design.is_sparse or design.matrix.n_entries > COPIED_ENTRIES:
        return None
    rows = weights.any(0).nonzero()[:, 0]
    return rows if 0 < len(rows) <= KEPT_ROWS * design.length else None
