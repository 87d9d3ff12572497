"""What a design needs of a feature matrix, however it is stored."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchmtl.data._device import free_memory

# Temporaries of this many numbers stay in the cache, and the allocator reuses their memory.
CHUNK_ENTRIES = 2**19
# An accelerator pays for each operation that it starts, so its chunks are larger by this factor.
ACCELERATOR_FACTOR = 64
# They shrink to leave this many free bytes for each number: room for 16 temporaries in float64.
FREE_BYTES = 128


class Products(Protocol):
    """A linear map from weights to tiles of scores. It computes in its argument's dtype."""

    def times(self, weight: Tensor) -> Tensor:
        """`(n_outputs, n_features)` to `(tiles, length)`, in new memory."""

    def transposed_times(self, values: Tensor) -> Tensor:
        """The adjoint of `times`."""


class Matrix(Products, Protocol):
    """A matrix X. As a map, it gives each output one tile over all rows: `weight @ Xᵀ`.

    A weight that is stored transposed asks for scores that are stored so too.

    Attributes:
        shape: The numbers of rows and of features.
        n_entries: How many entries of a dense matrix would make a product just as costly.
    """

    shape: tuple[int, int]
    n_entries: int

    def rows(self, index: Tensor | slice) -> Tensor:
        """Some rows as a dense tensor, in the shape of `index` with the features last."""

    def take(self, index: Tensor | slice, dtype: torch.dtype | None = None) -> Matrix:
        """The matrix of some rows, for products in this dtype. It may share their memory."""

    def columns(self, features: Tensor) -> Matrix:
        """The matrix of these features, in this order."""

    def squares(self, row_weights: Tensor, center: Tensor | None) -> Tensor:
        """Σ_i row_weights_i (x_ij − center_j)², for each feature."""

    def tiles(self, rows: Tensor, outputs: Tensor, n_outputs: int) -> Products:
        """The map whose tile s scores the rows `rows[s]` for the output `outputs[s]`."""


def chunks(
    count: int, entries_each: int, at_least: int = 1, device: torch.device | None = None
) -> Iterator[slice]:
    """Slices of `range(count)` that hold as many numbers each as suit the device."""
    entries = CHUNK_ENTRIES
    if device is not None and device.type != "cpu" and count * entries_each > entries:
        most = ACCELERATOR_FACTOR * entries
        entries = max(entries, min(most, free_memory(device) // FREE_BYTES or most))
    size = max(at_least, entries // max(entries_each, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
