"""The loss and its gradient, one block of rows at a time. No array has all rows and all outputs."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.data import DenseMatrix, Design, SharedDesign, chunks
from torchmtl.solvers._objective._strip_loss import StripLoss

# A product with fewer rows than this runs below the processor's speed.
FEWEST_ROWS = 1024
# The blocks' labels are kept in the working dtype while they are no more than this many.
KEPT_LABELS = 2**24


class Evaluation(NamedTuple):
    """The loss at a point, and its gradients in the weight and in the bias."""

    loss: Tensor
    gradient: Tensor
    bias_gradient: Tensor


class RowBlock(NamedTuple):
    """Some rows of X, neither centred nor scaled, and the loss of their scores."""

    x: Tensor
    loss: StripLoss

    def scores(self, weight: Tensor, offset: Tensor) -> Tensor:
        """The strips, for a map from `RowBlocks.affine`."""
        if self.loss.multiclass:  # A softmax wants each row's scores side by side.
            scores = torch.addmm(offset, self.x, weight.T).T
        else:
            scores = torch.addmm(offset[:, None], weight, self.x.T)
        if self.loss.weights.shape[1] > 1 and not self.loss.bounded_curvature:
            scores.masked_fill_(self.loss.weights == 0, 0)  # It might overflow in the loss.
        return scores


def has_blocks(design: Design) -> bool:
    """Whether a block of the design's rows is a plain matrix that serves every output."""
    return isinstance(design, SharedDesign) and isinstance(design.matrix, DenseMatrix)


class RowBlocks:
    """This rank's rows in blocks that suit the device, in one dtype.

    Points and results are in the design's units and the loss's own, widest dtype. Only the work on
    the rows is in `dtype`. Results are sums over all ranks.
    """

    def __init__(self, design: Design, loss: StripLoss, dtype: torch.dtype) -> None:
        self.design, self.dtype, self.loss = design, dtype, loss
        self._parts = self.chunks(design.length)
        kept = sum(block.labels.y.numel() for block in loss.blocks) <= KEPT_LABELS
        self._losses = [loss.on_rows(part, dtype) for part in self._parts] if kept else None

    def __iter__(self) -> Iterator[RowBlock]:
        return map(self.take, self._parts, self.losses())

    def losses(self) -> Iterator[StripLoss]:
        """Each block's loss, for work that needs no features."""
        return iter(self._losses or (self.loss.on_rows(part, self.dtype) for part in self._parts))

    def chunks(self, n_rows: int) -> list[slice]:
        """Slices of so many rows, each the size of a block. A rank without rows has one too."""
        widest = max(self.design.n_features, self.design.n_outputs)
        return list(chunks(n_rows, widest // 2, FEWEST_ROWS, self.loss.weights.device)) or [
            slice(0)
        ]

    def take(self, rows: Tensor | slice, loss: StripLoss | None = None) -> RowBlock:
        x = self.design.matrix.rows(rows).to(self.dtype)
        return RowBlock(x, loss or self.loss.on_rows(rows, self.dtype))

    def affine(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias that act on the rows as they are stored."""
        center, weight = self.design.center, self.design.scaled(weight)
        offset = bias if center is None else bias.addmv(weight, center, alpha=-1)
        return weight.to(self.dtype), offset.to(self.dtype)

    def task_values(self, weight: Tensor, bias: Tensor) -> Tensor:
        affine = self.affine(weight, bias)
        total = bias.new_zeros(self.loss.blocks[0].labels.n_tasks)
        for block in self:
            total += block.loss.task_values(block.scores(*affine))
        return self.design.ranks.sum(total)

    def evaluate(self, weight: Tensor, bias: Tensor, with_loss: bool = True) -> Evaluation:
        """One pass over the rows: each block serves both products while it is in the cache.

        The loss takes a fifth of the time. Left out, it is given as 0.
        """
        affine, value, sums = self.affine(weight, bias), bias.new_zeros(()), self.new_sums()
        for block in self:
            scores = block.scores(*affine)
            if with_loss:
                value += block.loss.value(scores)
            sums.add(block.loss.slopes(scores).mul_(block.loss.weights), block.x)
        return Evaluation(self.design.ranks.sum(value), *sums.adjoint())

    def new_sums(self) -> "RowSums":
        return RowSums(self.design, self.dtype, self.loss.weights)


class RowSums:
    """`Design.adjoint` of strips that come a block at a time."""

    def __init__(self, design: Design, dtype: torch.dtype, like: Tensor) -> None:
        self._design = design
        self._products = like.new_zeros(design.n_outputs, design.n_features, dtype=dtype)
        self._sums = like.new_zeros(design.n_outputs)

    def add(self, strips: Tensor, x: Tensor) -> None:
        self._products.addmm_(strips, x)
        self._sums += strips.sum(1)

    def adjoint(self) -> tuple[Tensor, Tensor]:
        design = self._design
        products = design.ranks.sum(self._products.to(self._sums.dtype))
        if design.center is None:
            return design.scaled(products), torch.zeros_like(self._sums)
        sums = design.ranks.sum(self._sums)
        return design.scaled(products.addr(sums, design.center, alpha=-1)), sums
