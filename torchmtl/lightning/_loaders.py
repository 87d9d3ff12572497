"""Lightning takes a list or a dict of loaders, and makes its batches in the same shape."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchmtl.data import Ranks
from torchmtl.lightning._internals import prepared, validation_loaders
from torchmtl.training import Batch, WeightedBatch, each_row_once, for_task, length_of, read_batch

_COLLECTIONS = dict, list, tuple


class Part(NamedTuple):
    """A loader, with its share of a batch.

    `number` is Lightning's `dataloader_idx`, and `key` its key or position if there are several.
    """

    number: int
    key: Any
    loader: Any
    batch: Any = None


def process_group(trainer: Trainer) -> Any:
    return dist.group.WORLD if trainer.world_size > 1 else None


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(process_group(trainer))


def each_loader(loaders: Any, key: Hashable | None = None, first: int = 0) -> list[Part]:
    if not isinstance(loaders, _COLLECTIONS):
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
    if not _mirrors(batch, loaders):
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


class TrainingRows:
    """Each training row once, as a training step would get it, with its sampler's weight.

    Of a loader that may have no end, it takes `limit_train_batches` or else `stream_batches`.
    """

    def __init__(self, trainer: Trainer, stream_batches: int) -> None:
        self._trainer, self._stream_batches = trainer, stream_batches

    def __len__(self) -> int:
        bounds = ((length_of(loader), limit) for loader, limit in self._limited())
        return sum(min(count for count in pair if count is not None) for pair in bounds)

    def __iter__(self) -> Iterator[WeightedBatch]:
        trainer, loaders = self._trainer, self._trainer.train_dataloader
        passes = [each_row_once(*pair, trainer.global_step) for pair in self._limited()]
        latest = [None] * len(passes)
        for items in zip_longest(*passes):
            # The user's hooks expect a batch from every loader, so an ended one repeats its last.
            latest = [item.batch if item else old for item, old in zip(items, latest, strict=True)]
            for part in split_batch(prepared(trainer, _combined(loaders, iter(latest))), loaders):
                if item := items[part.number]:
                    yield WeightedBatch(read_part(part, trainer.lightning_module), item.weights)

    def _limited(self) -> list[tuple[Any, int | None]]:
        loaders = (part.loader for part in each_loader(self._trainer.train_dataloader))
        limit = self._trainer.limit_train_batches
        return [(loader, _most_batches(loader, limit, self._stream_batches)) for loader in loaders]


class ValidationRows:
    """Each validation row once, as a validation step would get it."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._parts = trainer, each_loader(validation_loaders(trainer) or [])
        if not self._parts or any(isinstance(part.loader, Iterator) for part in self._parts):
            raise ValueError("validation=True needs validation loaders that can be read again.")

    def __iter__(self) -> Iterator[WeightedBatch]:
        trainer, parts, limit = self._trainer, self._parts, self._trainer.limit_val_batches
        passes = [each_row_once(part.loader, _most_batches(part.loader, limit)) for part in parts]
        for items in zip_longest(*passes):  # In turns, so that a sample has rows of every loader.
            for part, item in zip(parts, items, strict=True):
                if item:
                    # A hook may augment the batches of the training only.
                    stage, trainer.validating = trainer.state.stage, True
                    batch = prepared(trainer, item.batch, part.number)
                    trainer.state.stage = stage
                    batch = read_part(part._replace(batch=batch), trainer.lightning_module)
                    yield WeightedBatch(batch, item.weights)


def read_part(part: Part, module: Any) -> Batch:
    """One loader's batch. Among several, bare labels belong to the task that its key names."""
    name = "A batch" if part.key is None else f"A batch of the loader {part.key!r}"
    batch = read_batch(part.batch, name)
    if batch.y is None:
        raise ValueError(f"{name} has no labels. Give (x, y), or a dict with 'y' or 'labels'.")
    return for_task(batch, part.key, module.head.tasks, module.criterion.loss)


def _most_batches(loader: Any, limit: float, stream_batches: int | None = None) -> int | None:
    """The batches that a Trainer's limit, a count or a share, leaves. None is all of them."""
    if isinstance(limit, int):
        return limit
    if (length := length_of(loader)) is None:
        return stream_batches
    if limit < 1:
        return max(int(limit * length), 1)
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        return None
    # Lightning ends an epoch at a stream's stated length, from which drop_last hides one batch.
    return length + bool(getattr(loader, "drop_last", False))


def _combined(loaders: Any, batches: Iterator[Any]) -> Any:
    """The collection of loaders, with a batch in the place of each."""
    return apply_to_collection(loaders, object, lambda _: next(batches), wrong_dtype=_COLLECTIONS)


def _items(values: Any) -> Mapping[Any, Any]:
    return values if isinstance(values, Mapping) else dict(enumerate(values))


def _mirrors(batch: Any, loaders: Any) -> bool:
    """False where the loaders give the fields of one batch, or a hook has made one of them."""
    if not (isinstance(batch, _COLLECTIONS) and isinstance(loaders, _COLLECTIONS)):
        return False
    has_tensors = any(isinstance(part, Tensor) for part in _items(batch).values())
    return _items(batch).keys() == _items(loaders).keys() and not has_tensors
