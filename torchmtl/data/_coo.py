"""Any sparse matrix as a coalesced COO tensor: sorted by row and column, without duplicates."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import kernel_device
from torchmtl.data._arrays import as_tensor, floating_dtype, from_numpy


def coo_from_scipy(matrix: Any, name: str) -> Tensor:
    """A SciPy matrix of any format. Its values are shared if it is canonical CSR."""
    matrix = matrix.tocsr()
    stored = slice(matrix.nnz)
    rows = torch.repeat_interleave(from_numpy(matrix.indptr).diff())
    indices = torch.stack([rows, from_numpy(matrix.indices[stored])])
    return _coalesced(indices, as_tensor(matrix.data[stored], name), matrix.shape)


def coo_from_torch(matrix: Tensor) -> Tensor:
    """A torch matrix of any layout."""
    if kernel_device(matrix.device) != matrix.device:
        raise ValueError(
            f"X is sparse and on {matrix.device}, which has no CSR matrices. Keep X and y on the "
            f"CPU; a solve takes device={matrix.device.type!r}."
        )
    with without_sparse_notices():
        entries = matrix.to_sparse_coo()
    indices, values = entries._indices(), entries._values()
    if entries.dense_dim():
        # A hybrid tensor stores whole rows.
        stored, columns = values.nonzero(as_tuple=True)
        indices, values = torch.stack([indices[0, stored], columns]), values[stored, columns]
    return _coalesced(indices, values, matrix.shape)


def take_rows(matrix: Tensor, chosen: Tensor) -> Tensor:
    """The rows in a mask, of a strided or coalesced matrix."""
    chosen = chosen.to(matrix.device)
    if matrix.layout == torch.strided:
        return matrix[chosen]
    rows, columns = matrix.indices()
    kept = chosen[rows]
    indices = torch.stack([chosen.cumsum(0)[rows[kept]] - 1, columns[kept]])
    return _coalesced(indices, matrix.values()[kept], (int(chosen.sum()), matrix.shape[1]))


@contextmanager
def without_sparse_notices() -> Iterator[None]:
    """Hide torch's warnings about a sparse format that the user did not choose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
        yield


def _coalesced(indices: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    indices, values = indices.long(), values.to(floating_dtype(values.dtype, values.device))
    place = indices[1].add(indices[0], alpha=shape[1])
    with without_sparse_notices():
        return torch.sparse_coo_tensor(
            indices,
            values,
            tuple(shape),
            device=values.device,
            check_invariants=False,
            is_coalesced=bool((place[1:] > place[:-1]).all()),
        ).coalesce()
