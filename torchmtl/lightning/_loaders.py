"""Lightning takes a list or a dict of loaders, and makes its batches in the same shape."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import torch.distributed as dist
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchmtl.data import Ranks
from torchmtl.training import each_row_once


class Part(NamedTuple):
    """A loader, with its share of a batch.

    `number` is Lightning's `dataloader_idx`, and `key` its key or position if there are several.
    """

    number: int
    key: Hashable | None
    loader: Any
    batch: Any = None


def process_group(trainer: Trainer) -> Any:
    return dist.group.WORLD if trainer.world_size > 1 else None


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(process_group(trainer))


def each_loader(loaders: Any, key: Hashable | None = None, first: int = 0) -> list[Part]:
    if not _is_collection(loaders):
        return [Part(first, key, loaders)]
    parts: list[Part] = []
    for inner, own in _items(loaders).items():
        parts += each_loader(own, inner, first + len(parts))
    return parts


def split_batch(
    batch: Any, loaders: Any, key: Hashable | None = None, first: int = 0
) -> list[Part]:
    """What each loader put into a combined batch. One that has run out may have put None."""
    if batch is None:
        return []
    if not _is_collection(loaders) or not _mirrors(batch, loaders):
        return [Part(first, key, each_loader(loaders)[0].loader, batch)]
    parts = []
    for inner, own in _items(loaders).items():
        parts += split_batch(batch[inner], own, inner, first)
        first += len(each_loader(own))
    return parts


def check_rereadable(trainer: Trainer, reader: str) -> None:
    """Refuse a loader from which a pass of ours would take the training's batches."""
    for part in each_loader(trainer.train_dataloader):
        if isinstance(part.loader, Iterator):
            raise TypeError(
                f"{reader} needs a pass over the training rows, but a {type(part.loader).__name__} "
                "can be read only once. Give the Trainer a DataLoader."
            )


def training_rows(
    trainer: Trainer, stream_batches: int | None
) -> Iterator[tuple[Part, Tensor | None]]:
    """Each training row once, as a training step would get it, with its sampler's weight.

    Of a loader that may have no end, it takes `limit_train_batches` or else `stream_batches`.
    """
    loaders = trainer.train_dataloader
    passes = [
        each_row_once(
            part.loader, _limit(trainer, part.loader, stream_batches), trainer.global_step
        )
        for part in each_loader(loaders)
    ]
    latest = [None] * len(passes)
    for items in zip_longest(*passes):
        # The user's hooks expect a batch from every loader, so one that has ended repeats its last.
        latest = [item.batch if item else old for item, old in zip(items, latest, strict=True)]
        batch = trainer.precision_plugin.convert_input(_combined(loaders, iter(latest)))
        batch = trainer.lightning_module._on_before_batch_transfer(batch)
        for part in split_batch(trainer.strategy.batch_to_device(batch), loaders):
            if item := items[part.number]:
                yield part, item.weights


def training_length(trainer: Trainer, stream_batches: int) -> int:
    """About how many batches `training_rows` gives."""
    total = 0
    for part in each_loader(trainer.train_dataloader):
        limit, length = _limit(trainer, part.loader, stream_batches), sized_len(part.loader)
        if isinstance(limit, float):
            limit = int(limit * (length or 0))
        total += min(count for count in (limit, length) if count is not None)
    return total


def _limit(trainer: Trainer, loader: Any, stream_batches: int | None) -> int | float | None:
    limit, length = trainer.limit_train_batches, sized_len(loader)
    if isinstance(limit, int) or limit < 1:
        return limit
    if length is None:
        return stream_batches
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        return None
    # Lightning ends an epoch at a stream's stated length, from which drop_last hides one batch.
    return length + bool(getattr(loader, "drop_last", False))


def _combined(loaders: Any, batches: Iterator[Any]) -> Any:
    if not _is_collection(loaders):
        return next(batches)
    parts = {key: _combined(own, batches) for key, own in _items(loaders).items()}
    if isinstance(loaders, dict):
        return parts
    return list(parts.values()) if isinstance(loaders, list) else tuple(parts.values())


def _is_collection(loaders: Any) -> bool:
    return isinstance(loaders, dict | list | tuple)


def _items(values: Any) -> Mapping[Any, Any]:
    return values if isinstance(values, Mapping) else dict(enumerate(values))


def _mirrors(batch: Any, loaders: Any) -> bool:
    """False where the loaders give the fields of one batch, or a hook has made one of them."""
    if not _is_collection(batch) or _items(batch).keys() != _items(loaders).keys():
        return False
    return not any(isinstance(part, Tensor) for part in _items(batch).values())
