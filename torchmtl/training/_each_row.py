"""A training loader's rows, each once, with the weight that its sampler gives it."""

import copy
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from torchmtl._torch_internals import wrapped_sampler
from torchmtl.training._undisturbed import own_random_streams

# The weight of each index of a data set, in the order of reading.
Weights = dict[Any, float]


class WeightedBatch(NamedTuple):
    """A batch as the loader makes it, and its rows' weights; None where all rows have 1."""

    batch: Any
    weights: Tensor | None


def each_row_once(
    loader: Iterable[Any], limit: int | None = None, seed: int = 0
) -> Iterator[WeightedBatch]:
    """This rank's batches, without `drop_last` and without the rows that even out the ranks.

    A row's weight is the number of times that an epoch holds it, on average for torch's own
    samplers and in one fixed draw for any other. The batches come in a random order, so the
    first ones are a fair sample. What is no map-style `DataLoader` is read as it comes.

    Args:
        loader: It is left as it is, with its samplers' generators and any open iterator.
        limit: The most batches.
        seed: Sets the order of the batches, and nothing else.
    """
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        batches = loader
    elif isinstance(loader.dataset, IterableDataset):
        batches = _reloaded(loader, batch_size=loader.batch_size)
    else:
        yield from _by_index(loader, limit, seed)
        return
    for batch in islice(batches, limit):
        yield WeightedBatch(batch, None)


def _by_index(loader: DataLoader, limit: int | None, seed: int) -> Iterator[WeightedBatch]:
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    # Without a batch sampler an index is a whole batch, unless the sampler itself groups rows.
    grouped = loader.batch_sampler is not None or isinstance(sampler, BatchSampler)
    with own_random_streams(0, torch.device("cpu")):
        if grouped:
            batches, weights = _grouped_rows(sampler, limit)
        else:
            weights = _rows(sampler, limit)
            batches = [[index] for index in weights]
    batches = batches[:limit]
    random.Random(seed).shuffle(batches)
    if loader.batch_sampler is not None:
        loaded = _reloaded(loader, batch_sampler=batches)
    elif grouped:
        loaded = _reloaded(loader, batch_size=None, sampler=batches)
    else:
        indices = [list(index) if isinstance(index, _IndexList) else index for (index,) in batches]
        loaded = _reloaded(loader, batch_size=None, sampler=indices)
    even = all(weight == 1 for weight in weights.values())
    for rows, batch in zip(batches, loaded, strict=True):
        own = [weights[row] for row in rows]
        yield WeightedBatch(batch, None if even else torch.tensor(own if grouped else own[0]))


def _grouped_rows(batch_sampler: Any, most: int | None) -> tuple[list[list[Any]], Weights]:
    """The batch sampler's own groups, as they may be of one length or of one task."""
    batch_sampler = _detached(batch_sampler)
    if getattr(batch_sampler, "drop_last", False):
        batch_sampler.drop_last = False
    given: Weights = {}
    if isinstance(inner := getattr(batch_sampler, "sampler", None), Sampler):
        size = getattr(batch_sampler, "batch_size", None)
        given = _rows(inner, most * size if most is not None and size else None)
        batch_sampler.sampler = _Listed(list(given), inner)
    batches = []
    weights: Weights = {}
    for batch in _one_epoch(batch_sampler, most):
        new = []
        for row in _hashable(batch if isinstance(batch, Tensor) else list(batch)):
            if row not in weights:
                new.append(row)
            weights[row] = weights.get(row, 0.0) + given.get(row, 1.0)
        batches.append(new)
    return [batch for batch in batches if batch], weights


def _rows(sampler: Any, most: int | None) -> Weights:
    """The indices that a sampler gives this rank, with their weights."""
    kind = type(sampler)
    if kind is SequentialSampler:
        return dict.fromkeys(range(len(sampler)), 1.0)
    if kind is RandomSampler:
        return _shuffled(dict.fromkeys(range(len(sampler.data_source)), 1.0))
    if getattr(kind, "__iter__", None) is WeightedRandomSampler.__iter__:
        counts = _expected_counts(sampler).tolist()
        return _shuffled({row: count for row, count in enumerate(counts) if count > 0})
    if isinstance(sampler, DistributedSampler):
        inner = wrapped_sampler(sampler)
        if inner is not None or kind.__iter__ is DistributedSampler.__iter__:
            data: Any = sampler.dataset
            rows = _rows(SequentialSampler(data) if inner is None else inner, None)
            rows = _shuffled(rows) if sampler.shuffle else rows
            return dict(list(rows.items())[sampler.rank :: sampler.num_replicas])
    counted = Counter(map(_hashable, _one_epoch(_detached(sampler), most)))
    return {row: float(count) for row, count in counted.items()}


def _expected_counts(sampler: WeightedRandomSampler) -> Tensor:
    shares = sampler.weights.cpu() / sampler.weights.sum().cpu()
    if sampler.replacement:
        return sampler.num_samples * shares
    if sampler.num_samples >= int((shares > 0).sum()):
        return (shares > 0).double()
    # Drawing without replacement is a race of exponential clocks, stopped at about the time t by
    # which `num_samples` have rung on average. That mean is concave in t, so Newton rises to it.
    time = shares.new_zeros(())
    for _ in range(100):
        waiting = (-time * shares).exp()
        time = time + (sampler.num_samples - (1 - waiting).sum()) / (shares * waiting).sum()
    return -(-time * shares).expm1()


class _Listed(list):
    """Indices that stand in for a sampler, with its attributes."""

    def __init__(self, rows: list[Any], sampler: Any) -> None:
        super().__init__(rows)
        vars(self).update(vars(sampler))


def _one_epoch(sampler: Any, most: int | None) -> Iterable[Any]:
    """A sampler without a length may never end."""
    return sampler if length_of(sampler) is not None else islice(sampler, most)


def _detached(sampler: Any) -> Any:
    """A copy whose draws leave the original's generators as they are."""
    generators = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
    sampler = copy.copy(sampler)
    for name, value in list(getattr(sampler, "__dict__", {}).items()):
        if isinstance(value, generators):
            setattr(sampler, name, copy.deepcopy(value))
        elif isinstance(value, Sampler):
            setattr(sampler, name, _detached(value))
    return sampler


def _reloaded(loader: DataLoader, **batching: Any) -> DataLoader:
    """A loader of its own: with persistent workers, a second pass would restart the first."""
    return DataLoader(
        loader.dataset,
        **batching,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator().manual_seed(0),
    )


def _shuffled(rows: Weights) -> Weights:
    return dict(random.Random(0).sample(list(rows.items()), len(rows)))


class _IndexList(tuple):
    """A list of indices as the key of a dict. A data set may read a plain tuple otherwise."""


def _hashable(index: Any) -> Any:
    index = index.tolist() if isinstance(index, Tensor | np.ndarray) else index
    return _IndexList(map(_hashable, index)) if isinstance(index, list) else index


def length_of(values: Any) -> int | None:
    try:
        return len(values) if isinstance(values, Sized) else None
    except (TypeError, NotImplementedError):
        return None
