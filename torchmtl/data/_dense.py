"""Products with a dense feature matrix, without a second copy of a large one."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmtl.data._arrays import floating_dtype
from torchmtl.data._device import Uploader
from torchmtl.data._matrix import chunks

# A converted or gathered copy is kept up to this size. Larger ones are made chunk by chunk.
COPY_ENTRIES = 2**22
# Some columns are gathered where they are a third of the matrix at most, up to this size.
GATHERED_ENTRIES = 2**27


class DenseMatrix:
    """The matrix `x`, or `x[:, features]` where that is too large to gather.

    `x` may have any real dtype, and lie in host memory while the products are made on `device`.
    """

    def __init__(
        self, x: Tensor, features: Tensor | None = None, device: torch.device | None = None
    ) -> None:
        self._x, self._features = x, features
        self._device = x.device if device is None else device
        self._upload = Uploader(self._device)
        self._by_dtype = {x.dtype: x} if x.device == self._device else {}
        self.shape = (x.shape[0], x.shape[1] if features is None else len(features))
        self.n_entries = x.numel()

    def times(self, weight: Tensor) -> Tensor:
        if self._features is not None:
            wide = weight.new_zeros(len(weight), self._x.shape[1])
            weight = wide.index_copy_(1, self._features, weight)
        if (x := self._whole(weight.dtype)) is not None:
            return weight @ x.T if weight.stride(1) <= 1 else (x @ weight.T).T
        scores = weight.new_empty(len(weight), self.shape[0])
        for part in self._chunks():
            scores[:, part] = weight @ self._fetch(self._x[part], weight.dtype).T
        return scores

    def transposed_times(self, values: Tensor) -> Tensor:
        if (x := self._whole(values.dtype)) is not None:
            product = values @ x
        else:
            product = values.new_zeros(len(values), self._x.shape[1])
            for part in self._chunks():
                product.addmm_(values[:, part], self._fetch(self._x[part], values.dtype))
        return product if self._features is None else product[:, self._features]

    def rows(self, index: Tensor | slice) -> Tensor:
        rows = self._x[index if isinstance(index, slice) else index.to(self._x.device)]
        if self._features is not None:
            rows = _gather_columns(rows, self._features)
        return self._fetch(rows, floating_dtype(rows.dtype, self._device))

    def take(self, index: Tensor | slice, dtype: torch.dtype | None = None) -> DenseMatrix:
        return DenseMatrix(self.rows(index).to(dtype=dtype))

    def columns(self, features: Tensor) -> DenseMatrix:
        if self._features is not None:
            features = self._features[features]
        most = max(COPY_ENTRIES, min(self.n_entries // 3, GATHERED_ENTRIES))
        if self.shape[0] * len(features) > most:
            return DenseMatrix(self._x, features, self._device)
        return DenseMatrix(_gather_columns(self._x, features), device=self._device)

    def squares(self, row_weights: Tensor, center: Tensor | None) -> Tensor:
        total = row_weights.new_zeros(self.shape[1])
        for part in self._chunks():
            rows = self.rows(part).to(total.dtype)
            squared = rows.square() if center is None else (rows - center).square_()
            total.addmv_(squared.T, row_weights[part])
        return total

    def tiles(self, rows: Tensor, outputs: Tensor, n_outputs: int) -> DenseTiles:
        return DenseTiles(self, rows, outputs, n_outputs)

    def _chunks(self) -> Iterator[slice]:
        return chunks(len(self._x), self._x.shape[1], device=self._device)

    def _fetch(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        # The smaller dtype is the one that is copied to the device.
        if dtype.itemsize < rows.element_size():
            rows = rows.to(dtype)
        return self._upload(rows).to(dtype)

    def _whole(self, dtype: torch.dtype) -> Tensor | None:
        if dtype not in self._by_dtype and self.n_entries <= COPY_ENTRIES:
            self._by_dtype[dtype] = self._fetch(self._x, dtype)
        return self._by_dtype.get(dtype)


class DenseTiles:
    """Batched products with tiles of rows."""

    def __init__(self, matrix: DenseMatrix, rows: Tensor, outputs: Tensor, n_outputs: int) -> None:
        self._matrix, self._rows, self._outputs = matrix, rows, outputs
        self._n_outputs = n_outputs
        self._by_dtype: dict[torch.dtype, Tensor] = {}

    def times(self, weight: Tensor) -> Tensor:
        scores = weight.new_empty(len(self._rows), 1, self._rows.shape[1])
        for part, tiles in self._tiles(weight.dtype):
            torch.bmm(weight[self._outputs[part], None], tiles.mT, out=scores[part])
        return scores[:, 0]

    def transposed_times(self, values: Tensor) -> Tensor:
        product = values.new_zeros(self._n_outputs, self._matrix.shape[1])
        for part, tiles in self._tiles(values.dtype):
            product.index_add_(0, self._outputs[part], torch.bmm(values[part, None], tiles)[:, 0])
        return product

    def _tiles(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        count, entries_each = len(self._rows), self._rows.shape[1] * self._matrix.shape[1]
        if count * entries_each > COPY_ENTRIES:
            for part in chunks(count, entries_each, device=self._rows.device):
                yield part, self._matrix.rows(self._rows[part]).to(dtype)
            return
        if dtype not in self._by_dtype:
            self._by_dtype[dtype] = self._matrix.rows(self._rows).to(dtype)
        yield slice(None), self._by_dtype[dtype]


def _gather_columns(x: Tensor, features: Tensor) -> Tensor:
    index = features.to(x.device).expand(*x.shape[:-1], -1)
    return x.gather(-1, index)  # twice as fast as indexing
