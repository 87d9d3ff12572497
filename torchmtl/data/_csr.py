"""Any sparse matrix as canonical CSR: int64 indices, sorted columns and no duplicates."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import kernel_device
from torchmtl.data._arrays import as_tensor, floating_dtype, from_numpy


def csr_from_scipy(matrix: Any, name: str) -> Tensor:
    """A SciPy matrix of any format. Its values are shared if it is canonical CSR already."""
    matrix = matrix.tocsr()
    stored = slice(matrix.nnz)
    starts, columns = from_numpy(matrix.indptr), from_numpy(matrix.indices[stored])
    return _canonical(starts, columns, as_tensor(matrix.data[stored], name), matrix.shape)


def csr_from_torch(matrix: Tensor) -> Tensor:
    """A torch matrix of any layout."""
    if kernel_device(matrix.device) != matrix.device:
        raise ValueError(
            f"X is sparse and on {matrix.device}, which has no CSR matrices. Keep X and y on the "
            f"CPU; a solve takes device={matrix.device.type!r}."
        )
    if matrix.layout == torch.sparse_csr:
        starts, columns = matrix.crow_indices(), matrix.col_indices()
        return _canonical(starts, columns, matrix.values(), matrix.shape)
    with _quietly():
        entries = matrix.to_sparse_coo()
    indices, values = entries._indices(), entries._values()
    if entries.dense_dim():
        # A hybrid tensor stores whole rows.
        stored, columns = values.nonzero(as_tuple=True)
        indices, values = torch.stack([indices[0, stored], columns]), values[stored, columns]
    return _from_entries(indices, values, matrix.shape)


def stack_csr(matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Canonical matrices, one below the other."""
    lengths = torch.cat([matrix.crow_indices().diff() for matrix in matrices])
    starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    columns = torch.cat([matrix.col_indices() for matrix in matrices])
    values = torch.cat([matrix.values().to(dtype) for matrix in matrices])
    return _assemble(starts, columns, values, (len(lengths), matrices[0].shape[1]))


def take_rows(matrix: Tensor, chosen: Tensor) -> Tensor:
    """The rows in a mask, of a strided or canonical CSR matrix."""
    chosen = chosen.to(matrix.device)
    if matrix.layout == torch.strided:
        return matrix[chosen]
    lengths, kept = matrix.crow_indices().diff()[chosen], chosen[entry_rows(matrix.crow_indices())]
    starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    shape = len(lengths), matrix.shape[1]
    return _assemble(starts, matrix.col_indices()[kept], matrix.values()[kept], shape)


def entry_rows(starts: Tensor) -> Tensor:
    """The row of each stored entry."""
    return torch.repeat_interleave(starts.diff())


def _canonical(starts: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    starts, columns = starts.long(), columns.long()
    # Each entry must open a row, or lie to the right of the entry before it.
    in_order = columns.new_ones(len(columns) + 1, dtype=torch.bool)
    in_order[1:-1] = columns[1:] > columns[:-1]
    if in_order.index_fill_(0, starts, True).all():
        return _assemble(
            starts, columns, values.to(floating_dtype(values.dtype, values.device)), shape
        )
    return _from_entries(torch.stack([entry_rows(starts), columns]), values, shape)


def _from_entries(indices: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    values = values.to(floating_dtype(values.dtype, values.device))
    with _quietly():
        entries = torch.sparse_coo_tensor(
            indices, values, tuple(shape), device=values.device, check_invariants=False
        )
        return entries.coalesce().to_sparse_csr()


def _assemble(starts: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    with _quietly():
        return torch.sparse_csr_tensor(
            starts.contiguous(),
            columns.contiguous(),
            values.contiguous(),
            tuple(shape),
            device=values.device,
            check_invariants=False,
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide torch's notices about a sparse format that the user did not choose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
        yield
