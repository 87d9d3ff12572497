"""The scores of an epoch's rows. Neither a task's mean loss nor an AUC is a mean over batches."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from torchmtl._warnings import warn
from torchmtl.lightning._loaders import Part, each_loader, ranks_of, split_batch
from torchmtl.lightning._padding import padding_weights
from torchmtl.training import Batch, as_rows, join_batches, weighed

Score = Callable[[Part], tuple[Batch, tuple[int, ...]]]


class Evaluation:
    """Keeps the head's scores for each loader, with every row once."""

    def __init__(self, trainer: Trainer) -> None:
        run: Any = trainer
        self._loaders = run.test_dataloaders if run.testing else run.val_dataloaders
        self._in_turn = run._active_loop._is_sequential
        self._ranks = ranks_of(trainer)
        self._parts = each_loader(self._loaders)
        self._padding = [padding_weights(part.loader) for part in self._parts]
        self._scored: dict[int, list[Batch]] = defaultdict(list)

    def add(self, batch: Any, batch_idx: int, dataloader_idx: int, score: Score) -> None:
        """`score` gives one loader's batch with scores for inputs, and its batch dimensions."""
        for index, part in self._new_parts(batch, batch_idx, dataloader_idx):
            scored, rows = score(part)
            weights = self._padding[index].get(batch_idx)
            if weights is not None and weights.shape not in ((), rows[:1]):
                weights = None
                warn(
                    f"The head's {rows[0]} rows are not the items of the batch, so the scores "
                    "count the item that evens out the ranks twice. Test on one device.",
                    UserWarning,
                )
            scored = as_rows(weighed(scored, weights, rows), rows)
            self._scored[index].append(move_data_to_device(scored, "cpu"))

    def values(self, measure: Callable[[Batch], Mapping[str, Tensor]]) -> dict[str, float]:
        """With several loaders each has its suffix, and the plain key is the mean over them."""
        shares = self._ranks.gather({i: join_batches(own) for i, own in self._scored.items()})
        by_key: dict[str, dict[int, float]] = defaultdict(dict)
        for index in sorted(set().union(*shares)):
            scored = join_batches([share[index] for share in shares if index in share])
            for key, value in measure(scored).items():
                by_key[key][index] = float(value)
        values = {key: sum(own.values()) / len(own) for key, own in by_key.items()}
        if len(set().union(*shares)) > 1:
            for key, own in by_key.items():
                values |= {f"{key}/dataloader_idx_{index}": value for index, value in own.items()}
        return values

    def _new_parts(self, batch: Any, batch_idx: int, loader: int) -> Iterator[tuple[int, Part]]:
        if self._in_turn:
            yield loader, self._parts[loader]._replace(batch=batch)
            return
        for part in split_batch(batch, self._loaders):
            length = sized_len(part.loader)
            if length is None or batch_idx < length:  # A shorter loader may start again.
                yield part.number, part
