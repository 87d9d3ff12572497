"""The loss and its gradient, one block of rows at a time. No array has all rows and all outputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.data import Design, Matrix, chunks
from torchmtl.solvers._objective._weighted_loss import WeightedLoss

# A product with fewer rows than this runs below the processor's speed.
FEWEST_ROWS = 1024
# The rows with a weight are copied if they are at most this share of an X of so many entries.
KEPT_ROWS, COPIED_ENTRIES = 0.92, 2**25

OnRows = Callable[[Tensor | slice], WeightedLoss]
# From a loss and its scores to sums by `Labels.task_sums`, which add up over blocks of rows.
SumOverLabels = Callable[[WeightedLoss, Tensor], Tensor]


class LossAndGradient(NamedTuple):
    """The loss at a point, and its gradients in the weight and in the bias."""

    loss: Tensor
    gradient: Tensor
    bias_gradient: Tensor


@dataclass
class RowBlock:
    """Some rows of X, neither centred nor scaled, and the loss of their scores."""

    x: Matrix
    loss: WeightedLoss

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x.rows(slice(None)), self.loss))

    def scores(self, weight: Tensor, offset: Tensor) -> Tensor:
        """The tiles, for a map from `RowBlocks.affine`."""
        scores = self.x.times(weight).add_(offset[:, None])
        if self.loss.weights.shape[1] > 1 and not self.loss.bounded_curvature:
            scores.masked_fill_(self.loss.weights == 0, 0)  # It might overflow in the loss.
        return scores


def without_unweighted_rows(design: Design, weights: Tensor) -> tuple[Design, Tensor | None]:
    """A copy of the rows with a weight, and their numbers, where that is small and saves work."""
    if weights.shape[1] == 1 or design.is_sparse or design.matrix.n_entries > COPIED_ENTRIES:
        return design, None
    kept = weights.any(0).nonzero()[:, 0]
    if not 0 < len(kept) <= KEPT_ROWS * design.length:
        return design, None
    return replace(design, matrix=design.matrix.take(kept)), kept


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
        self._in_dtype = design.to(dtype)
        self.parts = parts or self.chunks(design.length)

    def __iter__(self) -> Iterator[RowBlock]:
        return map(self.take, self.parts)

    def losses(self) -> Iterator[WeightedLoss]:
        """Each block's loss, for work that needs no features."""
        return map(self._on_rows, self.parts)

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
        return RowBlock(self.design.matrix.take(rows, self.dtype), self._on_rows(rows))

    def center(self, dtype: torch.dtype) -> Tensor | None:
        return self._design_for(dtype).center

    def affine(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias that act on the rows as they are stored."""
        weight, offset = self._design_for(weight.dtype).in_units_of_x(weight, bias)
        if self.summary.multiclass:  # A softmax is faster where a row's scores lie side by side.
            weight = weight.T.contiguous().T
        return weight.to(self.dtype), offset.to(self.dtype)

    def summed(self, sums: SumOverLabels, weight: Tensor, bias: Tensor) -> Tensor:
        affine = self.affine(weight, bias)
        each = (sums(block.loss, block.scores(*affine)) for block in self)
        return self.design.ranks.sum(reduce(torch.add, each))

    def evaluate(self, weight: Tensor, bias: Tensor) -> LossAndGradient:
        """One pass over the rows: each block serves both products while it is in the cache."""
        affine, value, sums = self.affine(weight, bias), None, self.new_sums(bias.dtype)
        for block in self:
            scores = block.scores(*affine)
            value = _plus(value, block.loss.value(scores), self.summary.weights.dtype)
            sums.add(block.loss.derivatives(scores).mul_(block.loss.weights), block.x)
        assert value is not None
        return LossAndGradient(self.design.ranks.sum(value), *sums.adjoint())

    def new_sums(self, dtype: torch.dtype | None = None) -> "RowSums":
        dtype = dtype or self.summary.weights.dtype
        return RowSums(self._design_for(dtype), dtype)

    def _design_for(self, dtype: torch.dtype) -> Design:
        return self._in_dtype if dtype == self.dtype else self.design


class RowSums:
    """`Design.adjoint` of tiles that come a block at a time."""

    def __init__(self, design: Design, dtype: torch.dtype) -> None:
        self._design, self._dtype = design, dtype
        self._products: Tensor | None = None
        self._sums: Tensor | None = None

    def add(self, tiles: Tensor, x: Matrix) -> None:
        self._products = _plus(self._products, x.transposed_times(tiles), self._dtype)
        self._sums = _plus(self._sums, tiles.sum(1), self._dtype)

    def adjoint(self) -> tuple[Tensor, Tensor]:
        assert self._products is not None
        assert self._sums is not None
        design, products = self._design, self._design.ranks.sum(self._products)
        if design.center is None:
            return design.scaled(products), torch.zeros_like(self._sums)
        sums = design.ranks.sum(self._sums)
        return design.scaled(products.addr(sums, design.center, alpha=-1)), sums


def _plus(total: Tensor | None, more: Tensor, dtype: torch.dtype) -> Tensor:
    """A running sum. It starts without zeros, since an accelerator often has a single block."""
    return more.to(dtype) if total is None else total.add_(more)
