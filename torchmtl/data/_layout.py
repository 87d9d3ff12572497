"""From a data set in any layout to a design and to labels in the same tiles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl.data._dataset import Dataset
from torchmtl.data._dense import DenseMatrix
from torchmtl.data._design import Design
from torchmtl.data._matrix import Matrix
from torchmtl.data._ranks import Ranks
from torchmtl.data._shared_design import SharedDesign
from torchmtl.data._sparse import SparseMatrix
from torchmtl.data._tiled_design import TiledDesign, Tiling, tile

# Centring only has to remove most of the mean, so a sample of this many rows gives the centre.
CENTER_ROWS = 2048


@dataclass(frozen=True)
class Layout:
    """A design, and how the tasks' labels map to its tiles.

    A label tile belongs to one task, and has one score tile for each of the task's outputs.

    Attributes:
        design: The map to the score tiles.
        task: Each label tile's task.
        source: Each score tile's label tile, ascending.
        tiling: The rows of the label tiles; None where each has all the rows.
    """

    design: Design
    task: Tensor
    source: Tensor
    tiling: Tiling | None

    def tiles(self, per_label: Tensor, padding: float) -> Tensor:
        """Values in the shape of the targets, or one for each row, laid out as label tiles."""
        if self.tiling is not None:
            return per_label[self.tiling.rows].masked_fill_(~self.tiling.is_real, padding)
        return per_label[None] if per_label.ndim == 1 else per_label.T


def lay_out(dataset: Dataset, widths: tuple[int, ...], bias: bool, ranks: Ranks) -> Layout:
    """The layout of a data set whose task t has `widths[t]` outputs."""
    x, device = dataset.features, dataset.device
    matrix = as_matrix(x, device)
    center = _center(matrix, x, device, ranks) if bias else None
    tiling, task = None, torch.arange(dataset.n_tasks, device=device)
    if dataset.task_index is not None:
        tiling = tile(dataset.task_index, dataset.n_tasks, x.shape[1])
        task = tiling.task

    n_outputs = sum(widths)
    source, outputs = torch.arange(len(task), device=device), task
    if n_outputs > dataset.n_tasks:
        width = task.new_tensor(widths)
        source = torch.repeat_interleave(width[task])
        offset = torch.arange(len(source), device=device) - torch.searchsorted(source, source)
        outputs = (width.cumsum(0) - width)[task[source]] + offset

    if tiling is None:
        return Layout(SharedDesign(matrix, center, outputs, n_outputs, ranks), task, source, None)
    rows = tiling.rows[source]
    design = TiledDesign(matrix, center, outputs, n_outputs, ranks, rows, tiling.one_each)
    return Layout(design, task, source, tiling)


def as_matrix(x: Tensor, device: torch.device | None = None) -> Matrix:
    """Products with a strided or CSR tensor. A strided one is streamed to `device`."""
    return (
        DenseMatrix(x, device=device)
        if x.layout == torch.strided
        else SparseMatrix.from_csr(x, device)
    )


def _center(matrix: Matrix, x: Tensor, device: torch.device, ranks: Ranks) -> Tensor:
    dtype, sample = precise_dtype(device), matrix
    if x.layout == torch.strided:
        sample = DenseMatrix(x[:: len(x) // CENTER_ROWS + 1], device=device)
    ones = torch.ones(1, sample.shape[0], dtype=dtype, device=device)
    mean = ranks.sum(sample.transposed_times(ones)[0]) / ranks.sum(ones.sum()).clamp_min(1)
    # A constant column must become exactly 0, which the rounded mean would not make it.
    first = matrix.rows(slice(0, 1))[0].to(dtype) if len(x) else torch.full_like(mean, -torch.inf)
    first = ranks.max(first)
    return torch.where(
        (first - mean).abs() <= 1e3 * torch.finfo(dtype).eps * mean.abs(), first, mean
    )
