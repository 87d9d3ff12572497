"""How many rows a solve reads, and a bounded sample of them where items have many."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl.training._batch import Batch, join_batches, take_rows, weighed

# The pixels of an image or the tokens of a text are alike, so it counts as at most this many rows.
ROWS_PER_ITEM = 16
# The most pixels or tokens that a solve holds, unless it is given a number.
DEFAULT_CAPACITY = 2**17

# For each kind of row in a batch: those rows, and the number of items that they came from.
Groups = dict[Hashable, tuple[Batch, int]]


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

    Attributes:
        n_rows: As how many rows the batches so far count, each by its rarest kind.
    """

    def __init__(self, capacity: float, ignore_index: Any = None) -> None:
        self.n_rows = self.n_batches = 0
        self._capacity, self._ignored = math.ceil(capacity), ignore_index
        self._parts: dict[Hashable, list[Batch]] = defaultdict(list)
        self._draws: dict[Hashable, Tensor] = {}
        self._seen: Counter[Hashable] = Counter()

    def add(self, groups: Groups) -> None:
        self.n_rows += min((self._add(kind, *own) for kind, own in groups.items()), default=0)
        self.n_batches += 1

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

    def _add(self, kind: Hashable, rows: Batch, n_items: int) -> int:
        """Take the rows of so many items, and return as how many they count."""
        parts, size = self._parts[kind], len(rows.x)
        if size == n_items and kind not in self._draws:
            # A view, such as the first token's, would keep all the tokens in memory.
            parts.append(rows._replace(x=rows.x.clone()))
            self._seen[kind] += size
            return size
        draws = self._draws.get(kind, torch.rand(self._seen[kind]))
        labelled = _labelled(rows.y, self._ignored, size).nonzero()[:, 0]
        self._seen[kind] += len(labelled)
        new, chosen = torch.rand(len(labelled)).sort()
        parts.append(take_rows(rows, labelled[chosen[: self._capacity]]))
        self._draws[kind] = torch.cat([draws, new[: self._capacity]])
        if len(self._draws[kind]) > 2 * self._capacity:
            self._trim(kind)
        return min(len(labelled), ROWS_PER_ITEM * n_items)

    def _trim(self, kind: Hashable) -> None:
        kept = self._draws[kind].argsort()[: self._capacity].sort().values
        self._parts[kind] = [take_rows(join_batches(self._parts[kind]), kept)]
        self._draws[kind] = self._draws[kind][kept]


def _labelled(y: Any, ignored: Any, size: int) -> Tensor:
    """Which rows have a label. Padding would crowd the others out of a sample."""
    if isinstance(y, Mapping):
        by_name = ignored if isinstance(ignored, Mapping) else dict.fromkeys(y, ignored)
        return torch.stack([_labelled(y[name], by_name.get(name), size) for name in y]).any(0)
    if not isinstance(y, Tensor):
        return torch.ones(size, dtype=torch.bool)
    counts = ~y.isnan()
    if ignored is not None and not isinstance(ignored, Mapping):
        counts &= y != float(ignored)  # As a byte, −100 would be 156.
    return counts.reshape(size, -1).any(1).cpu()
