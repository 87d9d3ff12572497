"""The scores of an epoch's rows. Neither a task's mean loss nor an AUC is a mean over batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler

from torchmtl._warnings import warn
from torchmtl.lightning._internals import evaluates_in_turn
from torchmtl.lightning._loaders import Part, each_loader, ranks_of, split_batch
from torchmtl.lightning._rows import RowsByTask, as_batch, join_rows, rows_by_task, thinned
from torchmtl.nn import MultiTaskLoss
from torchmtl.training import Batch, length_of

Score = Callable[[Part], tuple[Batch, tuple[int, ...]]]
# The most scores of dense maps that are held, on all ranks: half a gigabyte in float32.
MOST_SCORES = 2**27


class Evaluation:
    """Keeps the head's scores for each loader, with every row once."""

    def __init__(self, trainer: Trainer, criterion: MultiTaskLoss) -> None:
        self._loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        self._in_turn = evaluates_in_turn(trainer)
        self._ranks = ranks_of(trainer)
        self._parts = each_loader(self._loaders)
        self._padding = [_padding_weights(part.loader) for part in self._parts]
        self._scored: dict[int, list[RowsByTask]] = defaultdict(list)
        self._criterion, self._generator = criterion, torch.Generator().manual_seed(0)
        self._share, self._held = 1.0, 0

    def add(self, batch: Any, batch_idx: int, dataloader_idx: int, score: Score) -> None:
        """`score` gives one loader's batch with scores for inputs, and its batch dimensions."""
        for part in self._new_parts(batch, batch_idx, dataloader_idx):
            scored, rows = score(part)
            weights = self._padding[part.number].get(batch_idx)
            if weights is not None and weights.shape not in ((), rows[:1]):
                weights = None
                warn(
                    f"The head's {rows[0]} rows are not the items of the batch, so the scores "
                    "count the item that evens out the ranks twice. Test on one device.",
                    UserWarning,
                )
            found = rows_by_task(scored, rows, self._criterion, weights)
            found = move_data_to_device(thinned(found, self._share, self._generator), "cpu")
            self._scored[part.number].append(found)
            self._held += sum(own.x.numel() for own in found.values())
        if self._criterion.dim != -1 and self._held * self._ranks.size > MOST_SCORES:
            warn(
                "The maps have too many scores to hold, so a sample of them is scored.", UserWarning
            )
            self._share, self._held = self._share / 2, self._held // 2
            for own in self._scored.values():
                own[:] = (thinned(found, 0.5, self._generator) for found in own)

    def values(self, measure: Callable[[Batch], Mapping[str, Tensor]]) -> dict[str, float]:
        """With several loaders each has its suffix, and the plain key is the mean over them."""
        shares = self._ranks.gather({i: join_rows(own) for i, own in self._scored.items()})
        by_key: dict[str, dict[int, float]] = defaultdict(dict)
        indices = sorted(set().union(*shares))
        for index in indices:
            scored = as_batch(join_rows([share[index] for share in shares if index in share]))
            for key, value in measure(scored).items():
                by_key[key][index] = float(value)
        values = {key: sum(own.values()) / len(own) for key, own in by_key.items()}
        if len(indices) > 1:
            for key, own in by_key.items():
                values |= {f"{key}/dataloader_idx_{index}": value for index, value in own.items()}
        return values

    def _new_parts(self, batch: Any, batch_idx: int, loader: int) -> Iterator[Part]:
        if self._in_turn:
            yield self._parts[loader]._replace(batch=batch)
            return
        for part in split_batch(batch, self._loaders):
            length = length_of(part.loader)
            if length is None or batch_idx < length:  # A shorter loader may start again.
                yield part


def _padding_weights(loader: Any) -> dict[int, Tensor]:
    """For the batch that holds this rank's repeated row, by its index: 0 for it and 1 for others.

    A distributed sampler repeats fewer rows than there are ranks, so a rank has one: its last.
    """
    batches: Any = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batches is None else batches, "sampler", None)
    if isinstance(sampler, BatchSampler):
        batches, sampler = sampler, sampler.sampler
    if not isinstance(sampler, DistributedSampler):
        return {}
    data: Any = sampler.dataset
    even = math.ceil(len(data) / sampler.num_replicas)
    if not len(range(sampler.rank, len(data), sampler.num_replicas)) < len(sampler) == even:
        return {}
    if batches is None:
        return {even - 1: torch.zeros((), device="cpu")}
    if type(batches) is BatchSampler:
        index, place = divmod(even - 1, batches.batch_size)
        return {index: torch.arange(place + 1, device="cpu").ne(place).float()}
    *_, repeated = sampler
    weights = (torch.tensor([row != repeated for row in rows], device="cpu") for rows in batches)
    return {index: own.float() for index, own in enumerate(weights) if not own.all()}
