"""From a data set in any layout to a design and to labels in the same tiles."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl.data._arrays import floating_dtype
from torchmtl.data._dataset import Dataset
from torchmtl.data._dense import DenseMatrix
from torchmtl.data._design import Design
from torchmtl.data._device import check_fits
from torchmtl.data._matrix import Matrix
from torchmtl.data._ranks import Ranks
from torchmtl.data._sparse import SparseMatrix
from torchmtl.data._tiled_design import TiledDesign, Tiling, tile

# Centring only has to remove most of the mean, so a sample of this many rows gives the centre.
CENTER_ROWS = 2048
# Up to this share of labelled entries, shared rows are laid out as each task's own rows. For a
# dense X it is low, since one product for all tasks runs several times faster than one for each.
FEW_LABELS: dict[type, float] = {DenseMatrix: 0.05, SparseMatrix: 0.25}
# Up to this share of non-zero entries, a dense X on a CPU is multiplied as a sparse one.
FEW_NONZEROS = 0.05
# With fewer multiplications than this for all scores, neither saves any time.
SMALL = 1e6


@dataclass(frozen=True)
class Layout:
    """A design, and how the tasks' labels map to its tiles.

    A label tile belongs to one task, and has one score tile for each of the task's outputs.

    Attributes:
        design: The map to the score tiles.
        task: Each label tile's task.
        source: Each score tile's label tile, ascending.
        tiling: The rows of the label tiles; None where each has all the rows.
        widths: Each task's number of outputs.
    """

    design: Design
    task: Tensor
    source: Tensor
    tiling: Tiling | None
    widths: tuple[int, ...]

    def tiles(self, per_label: Tensor, padding: float) -> Tensor:
        """Values in the shape of the targets, or one for each row, laid out as label tiles."""
        if self.tiling is not None:
            index = (self.tiling.rows, self.task[:, None])[: per_label.ndim]
            return per_label[index].masked_fill_(~self.tiling.is_real, padding)
        return per_label[None] if per_label.ndim == 1 else per_label.T


def lay_out(dataset: Dataset, widths: tuple[int, ...], bias: bool, ranks: Ranks) -> Layout:
    """The layout of a data set whose task t has `widths[t]` outputs."""
    x, device = dataset.features, dataset.device
    n_outputs, n_rows = sum(widths), sum(ranks.gather(len(x)))
    check_fits(n_outputs, x.shape[1], device)
    is_small = n_rows * x.shape[1] * n_outputs < SMALL
    matrix = as_matrix(x, device) if is_small else _fastest_matrix(x, device, ranks)
    center = _center(matrix, x, device, ranks) if bias else None
    tiling = None
    if dataset.task_index is not None:
        tiling = tile(dataset.task_index, dataset.n_tasks, x.shape[1])
    elif not is_small and _labelled_share(dataset, n_rows, ranks) <= FEW_LABELS[type(matrix)]:
        rows, task = (~dataset.y.isnan()).nonzero().T
        tiling = tile(task, dataset.n_tasks, x.shape[1])
        tiling = replace(tiling, rows=rows[tiling.rows])
    task = torch.arange(dataset.n_tasks, device=device) if tiling is None else tiling.task

    source, outputs = torch.arange(len(task), device=device), task
    if n_outputs > dataset.n_tasks:
        width = task.new_tensor(widths)
        n_tiles = n_outputs if tiling is None else None  # A known size spares a read-back.
        source = torch.repeat_interleave(width[task], output_size=n_tiles)
        offset = torch.arange(len(source), device=device) - torch.searchsorted(source, source)
        outputs = (width.cumsum(0) - width)[task[source]] + offset

    if tiling is None:
        design = Design(matrix, center, outputs, n_outputs, ranks)
    else:
        rows = tiling.rows[source]
        design = TiledDesign(matrix, center, outputs, n_outputs, ranks, rows, tiling.one_each)
    return Layout(design, task, source, tiling, widths)


def as_matrix(x: Tensor, device: torch.device | None = None) -> Matrix:
    """Products with a strided or coalesced tensor. A strided one is streamed to `device`."""
    if x.layout == torch.strided:
        return DenseMatrix(x, device=device)
    row, column = x.indices().to(device)
    return SparseMatrix(row, column, x.values().to(device), (x.shape[0], x.shape[1]))


def _labelled_share(dataset: Dataset, n_rows: int, ranks: Ranks) -> float:
    missing = 0
    if dataset.y.is_floating_point():
        missing = int(sum(dataset.y[rows].isnan().sum() for rows in dataset.row_chunks()))
    return 1 - sum(ranks.gather(missing)) / (n_rows * dataset.n_tasks)


def _fastest_matrix(x: Tensor, device: torch.device, ranks: Ranks) -> Matrix:
    if x.layout == torch.strided and device.type == "cpu":
        # A sample spares most dense matrices the full count.
        for rows in (x[:: len(x) // 64 + 1], x):
            counts = ranks.gather((int(rows.count_nonzero()), rows.numel()))
            if sum(found - FEW_NONZEROS * size for found, size in counts) > 0:
                return DenseMatrix(x, device=device)
        row, column = x.nonzero().T.contiguous()
        values = x[row, column].to(floating_dtype(x.dtype, device))
        return SparseMatrix(row, column, values, (x.shape[0], x.shape[1]))
    return as_matrix(x, device)


def _center(matrix: Matrix, x: Tensor, device: torch.device, ranks: Ranks) -> Tensor:
    dtype, sample = precise_dtype(device), matrix
    if isinstance(matrix, DenseMatrix):
        sample = DenseMatrix(x[:: len(x) // CENTER_ROWS + 1], device=device)
    ones = torch.ones(1, sample.shape[0], dtype=dtype, device=device)
    mean = ranks.sum(sample.transposed_times(ones)[0]) / ranks.sum(ones.sum()).clamp_min(1)
    # A constant column must become exactly 0, which the rounded mean would not make it.
    first = matrix.rows(slice(0, 1))[0].to(dtype) if len(x) else torch.full_like(mean, -torch.inf)
    first = ranks.max(first)
    return torch.where(
        (first - mean).abs() <= 1e3 * torch.finfo(dtype).eps * mean.abs(), first, mean
    )
