"""Each output's own design, in batches of outputs that have about as many labels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchmtl.data import chunks

# Columns and kernels are kept while they take no more numbers than this, and else made again.
MOST_KEPT = 2**24
# A batch ends at this share of its first output's labels, once its kernels have that many entries.
SHORTEST, FEWEST_ENTRIES = 0.75, 2**15


class OutputBatch(NamedTuple):
    """Some outputs, and the most labels that one of them has."""

    outputs: Tensor
    length: int

    def take(self, values: Tensor) -> Tensor:
        """Its share of `(outputs or 1, labels, ...)`."""
        values = values[:, : self.length]
        return values if len(values) == 1 else values[self.outputs]


def batches_of(counts: Tensor, n_features: int) -> list[OutputBatch]:
    """Batches for outputs with these numbers of labels. The longest comes first."""
    ranked, order = counts.clamp_min(1).sort(descending=True, stable=True)
    lengths, found, start = ranked.tolist(), [], 0
    while start < len(lengths):
        length = lengths[start]
        size = length * max(min(length, n_features), n_features // 4)
        most = next(chunks(len(lengths) - start, size, device=counts.device)).stop
        alike = sum(other > SHORTEST * length for other in lengths[start : start + most])
        stop = start + min(most, max(alike, FEWEST_ENTRIES // length**2))
        found.append(OutputBatch(order[start:stop], length))
        start = stop
    return found


def joined(batches: Sequence[OutputBatch], pieces: Sequence[Tensor]) -> Tensor:
    """The batches' results in the order of the outputs, padded with zeros along the labels."""
    whole = pieces[0].new_zeros(sum(len(batch.outputs) for batch in batches), *pieces[0].shape[1:])
    for batch, piece in zip(batches, pieces, strict=True):
        whole[:, : piece.shape[1]][batch.outputs] = piece
    return whole


class OutputColumns:
    """Some columns F. `of(batch)` is `(outputs, labels, width)`, or one for all if `alike`."""

    def __init__(
        self,
        of: Callable[[OutputBatch], Tensor],
        width: int,
        batches: list[OutputBatch],
        alike: bool = False,
    ) -> None:
        self._of, self.width, self.batches, self._alike = of, width, batches, alike
        self._n_labels = sum(b.length * len(b.outputs) for b in batches) if not alike else 0
        self._kept: dict[tuple[str, int], Tensor] = {}

    def of(self, batch: OutputBatch) -> Tensor:
        return self._cached("columns", batch, self._of, self._n_labels * self.width <= MOST_KEPT)

    def kernel(self, batch: OutputBatch) -> Tensor:
        keep = self.width > batch.length or self._n_labels * batch.length <= MOST_KEPT
        return self._cached("kernel", batch, lambda _: (f := self.of(batch)) @ f.mT, keep)

    def _cached(
        self, kind: str, batch: OutputBatch, make: Callable[[OutputBatch], Tensor], keep: bool
    ) -> Tensor:
        key = kind, batch.length if self._alike else id(batch)
        if (found := self._kept.get(key)) is None:
            found = make(batch)
            if keep:
                self._kept[key] = found
        return found

    def project(self, values: Tensor) -> Tensor:
        """Fᵀ·values for each output: from `(outputs, labels)` to `(outputs, width)`."""
        pieces = [(batch.take(values)[:, None] @ self.of(batch))[:, 0] for batch in self.batches]
        return joined(self.batches, pieces)

    def times(self, coefficients: Tensor) -> Tensor:
        """F·coefficients, from `(outputs or 1, width, k)` to `(outputs, labels, k)`."""
        each = len(coefficients) > 1
        pieces = [
            self.of(b) @ (coefficients[b.outputs] if each else coefficients) for b in self.batches
        ]
        return joined(self.batches, pieces)
