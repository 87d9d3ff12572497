"""Products with a sparse feature matrix."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchmtl._numerics import kernel_device, precise_dtype
from torchmtl.data._coo import without_sparse_notices

# A stored entry of a sparse matrix costs about as much in a product as this many dense ones.
SPARSE_OVERHEAD = 8


class SparseMatrix:
    """A matrix given by the row, column and value of each stored entry, sorted by row.

    A product needs it in CSR form, which takes a sort. So all that is derived from it is kept.
    """

    def __init__(self, row: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> None:
        self._row, self._column, self._value = row, column, value
        self.shape = shape
        self.n_entries = SPARSE_OVERHEAD * len(value)
        self._csr_indices: dict[bool, _CsrIndices] = {}
        self._forms: dict[tuple[bool, torch.dtype], Tensor] = {}
        self._squared: SparseMatrix | None = None
        self._tiles: tuple[Tensor, SparseTiles] | None = None
        self._blocks: dict[tuple[int, int, int], SparseMatrix] = {}

    def times(self, weight: Tensor) -> Tensor:
        return self._product(weight, transposed=False)

    def transposed_times(self, values: Tensor) -> Tensor:
        return self._product(values, transposed=True)

    def squared(self) -> SparseMatrix:
        """The matrix of the entries' squares."""
        if self._squared is None:
            value = self._value.to(precise_dtype(self._value.device)).square()
            self._squared = SparseMatrix(self._row, self._column, value, self.shape)
            self._squared._csr_indices = self._csr_indices
        return self._squared

    def rows(self, index: Tensor | slice) -> Tensor:
        index = self._positions(index)
        position, entry = self._entries_of(index.flatten())
        rows = self._value.new_zeros(index.numel(), self.shape[1])
        rows[position, self._column[entry]] = self._value[entry]
        return rows.view(*index.shape, self.shape[1])

    def take(self, index: Tensor | slice, dtype: torch.dtype | None = None) -> SparseMatrix:
        if isinstance(index, slice):
            if (key := index.indices(self.shape[0])) not in self._blocks:
                self._blocks[key] = self.take(self._positions(index))
            return self._blocks[key]
        row, entry = self._entries_of(index)
        return SparseMatrix(
            row, self._column[entry], self._value[entry], (len(index), self.shape[1])
        )

    def columns(self, features: Tensor) -> SparseMatrix:
        position = features.new_full((self.shape[1],), -1)
        position[features] = torch.arange(len(features), device=features.device)
        column = position[self._column]
        kept = (column >= 0).nonzero()[:, 0]
        shape = (self.shape[0], len(features))
        return SparseMatrix(self._row[kept], column[kept], self._value[kept], shape)

    def squares(self, row_weights: Tensor, center: Tensor | None) -> Tensor:
        weights, value = row_weights[self._row], self._value.to(row_weights.dtype)
        zeros = row_weights.new_zeros(self.shape[1])
        if center is None:
            return zeros.index_add(0, self._column, weights * value.square())
        stored = zeros.index_add(0, self._column, weights * (value - center[self._column]).square())
        absent = row_weights.sum() - zeros.index_add(0, self._column, weights)
        is_full = torch.bincount(self._column, minlength=self.shape[1]) == self.shape[0]
        return stored + absent.clamp_min(0).masked_fill(is_full, 0) * center.square()

    def tiles(self, rows: Tensor, outputs: Tensor, n_outputs: int) -> SparseTiles:
        if self._tiles is not None and self._tiles[0] is rows:
            return self._tiles[1]
        position, entry = self._entries_of(rows.flatten())
        column = outputs[position // rows.shape[1]] * self.shape[1] + self._column[entry]
        shape = (rows.numel(), n_outputs * self.shape[1])
        expanded = SparseMatrix(position, column, self._value[entry], shape)
        self._tiles = rows, SparseTiles(expanded, rows.shape, n_outputs)
        return self._tiles[1]

    def _product(self, dense: Tensor, transposed: bool) -> Tensor:
        if (form := self._forms.get((transposed, dense.dtype))) is None:
            if transposed not in self._csr_indices:
                self._csr_indices[transposed] = (
                    _CsrIndices(self._column, self._row, self.shape[::-1], in_order=True)
                    if transposed
                    else _CsrIndices(self._row, self._column, self.shape, in_order=False)
                )
            form = self._csr_indices[transposed].filled(self._value.to(dense.dtype))
            self._forms[transposed, dense.dtype] = form
        if len(dense) == 1:
            return form.mv(dense[0].contiguous().to(form.device)).to(dense.device)[None]
        # The kernel takes and gives the outputs side by side.
        product = (form @ dense.T.contiguous().to(form.device)).T.to(dense.device)
        return product.contiguous() if dense.stride(1) <= 1 else product

    @cached_property
    def _row_starts(self) -> Tensor:
        return _starts(self._row, self.shape[0])

    def _positions(self, index: Tensor | slice) -> Tensor:
        if isinstance(index, Tensor):
            return index
        return torch.arange(*index.indices(self.shape[0]), device=self._value.device)

    def _entries_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For each entry stored in these rows, its row's position in `rows` and its own index."""
        first = self._row_starts[rows]
        counts = self._row_starts[rows + 1] - first
        position = torch.repeat_interleave(counts)
        offset = first - (counts.cumsum(0) - counts)
        return position, torch.arange(len(position), device=rows.device) + offset[position]


class SparseTiles:
    """Products with tiles of rows, as one sparse matrix that acts on the flattened weight."""

    def __init__(self, expanded: SparseMatrix, shape: torch.Size, n_outputs: int) -> None:
        self._expanded, self._shape, self._n_outputs = expanded, shape, n_outputs

    def times(self, weight: Tensor) -> Tensor:
        return self._expanded.times(weight.reshape(1, -1)).view(self._shape)

    def transposed_times(self, values: Tensor) -> Tensor:
        return self._expanded.transposed_times(values.reshape(1, -1)).view(self._n_outputs, -1)


def _starts(sorted_rows: Tensor, n_rows: int) -> Tensor:
    return torch.searchsorted(sorted_rows, torch.arange(n_rows + 1, device=sorted_rows.device))


class _CsrIndices:
    """Where a CSR matrix has its entries. It lives on a device that can multiply with it."""

    def __init__(self, row: Tensor, column: Tensor, shape: tuple[int, int], in_order: bool) -> None:
        """`in_order` promises that each row's columns ascend, though the rows may be mixed."""
        self._device, self._shape = kernel_device(row.device), shape
        # 32-bit indices spare the sparse kernels a conversion in every product, and sort faster.
        index_dtype = torch.int32 if max(len(row), *shape) < 2**31 else torch.int64
        key = row.to(index_dtype) if in_order else row * shape[1] + column
        self._order = None
        if (key[1:] < key[:-1]).any():
            self._order = key.argsort(stable=True)
            row, column = row[self._order], column[self._order]
        self._starts = _starts(row, shape[0]).to(self._device, index_dtype)
        self._columns = column.to(self._device, index_dtype)

    def filled(self, value: Tensor) -> Tensor:
        value = (value if self._order is None else value[self._order]).to(self._device)
        with without_sparse_notices():
            return torch.sparse_csr_tensor(
                self._starts,
                self._columns,
                value,
                self._shape,
                device=self._device,
                check_invariants=False,
            )
