"""How many rows a solve reads, and a bounded sample of them where items have many."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.training._batch import Batch, join_batches, weighed

# The pixels of an image or the tokens of a text are alike, so it counts as at most this many rows.
ROWS_PER_ITEM = 16
# The most pixels or tokens that a solve holds, unless it is given a number.
DEFAULT_CAPACITY = 2**17


class ReadLimit(NamedTuple):
    """Reading ends at so many rows, or at so many batches once it has the fewest rows.

    `of_streams` takes the place of `batches` for a loader without a length.
    """

    rows: float = math.inf
    batches: float = math.inf
    fewest_rows: float = 0
    of_streams: float = math.inf


class RowSample:
    """All plain rows, and a uniform sample of the labelled pixels or tokens of each kind.

    Each of those draws a random number, and the rows with the smallest stay.
    """

    def __init__(self, capacity: float, ignore_index: Any = None) -> None:
        self._capacity, self._ignored = math.ceil(capacity), ignore_index
        self._parts: dict[Hashable, list[Batch]] = {}
        self._draws: dict[Hashable, Tensor] = {}
        self._seen: dict[Hashable, int] = {}

    def add(self, kind: Hashable, rows: Batch, n_items: int) -> int:
        """Take the rows of so many items, and return as how many they count."""
        parts, size = self._parts.setdefault(kind, []), len(rows.x)
        self._seen.setdefault(kind, 0)
        if size == n_items and kind not in self._draws:
            # A view, such as the first token's, would keep all the tokens in memory.
            parts.append(rows._replace(x=rows.x.clone()))
            self._seen[kind] += size
            return size
        draws = self._draws.get(kind, torch.rand(self._seen[kind]))
        labelled = _labelled(rows.y, self._ignored, size).nonzero()[:, 0]
        self._seen[kind] += len(labelled)
        new, chosen = torch.rand(len(labelled)).sort()
        parts.append(_take(rows, labelled[chosen[: self._capacity]]))
        self._draws[kind] = torch.cat([draws, new[: self._capacity]])
        if len(self._draws[kind]) > 2 * self._capacity:
            self._trim(kind)
        return min(len(labelled), ROWS_PER_ITEM * n_items)

    def by_kind(self) -> dict[Hashable, Batch]:
        for kind in self._draws:
            self._trim(kind)
        return {kind: join_batches(parts) for kind, parts in self._parts.items()}

    def joined(self, reweigh: bool) -> Batch:
        """All kinds as one. With `reweigh`, each keeps the share of the weight that it had."""
        kinds = [(self._seen[kind], rows) for kind, rows in self.by_kind().items()]
        factors = [max(seen, 1) / max(len(rows.x), 1) for seen, rows in kinds]
        batches = [rows for _, rows in kinds]
        if reweigh and min(factors) < max(factors):
            batches = [
                weighed(rows, torch.tensor(factor / min(factors)), rows.x.shape[:1])
                for rows, factor in zip(batches, factors, strict=True)
            ]
        return join_batches(batches) if len(batches) > 1 else batches[0]

    def _trim(self, kind: Hashable) -> None:
        kept = self._draws[kind].argsort()[: self._capacity].sort().values
        self._parts[kind] = [_take(join_batches(self._parts[kind]), kept)]
        self._draws[kind] = self._draws[kind][kept]


def _labelled(y: Any, ignored: Any, size: int) -> Tensor:
    """Which rows have a label. Padding would crowd the others out of a sample."""
    if isinstance(y, Mapping):
        by_name = ignored if isinstance(ignored, Mapping) else dict.fromkeys(y, ignored)
        return torch.stack([_labelled(y[name], by_name.get(name), size) for name in y]).any(0)
    if not isinstance(y, Tensor):
        return torch.ones(size, dtype=torch.bool)
    counts = (
        ~y.isnan()
        if ignored is None or isinstance(ignored, Mapping)
        else ~y.isnan() & (y != ignored)
    )
    return counts.reshape(size, -1).any(1).cpu()


def _take(value: Any, chosen: Tensor) -> Any:
    if isinstance(value, Batch):
        return Batch(*(_take(field, chosen) for field in value))
    if isinstance(value, Mapping):
        return {name: _take(entry, chosen) for name, entry in value.items()}
    if isinstance(value, Tensor):
        return value[chosen.to(value.device)]
    return None if value is None else [value[row] for row in chosen.tolist()]
