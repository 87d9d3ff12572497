"""Each training row once, with its sampler's weight."""

import itertools
import random
from collections import Counter

import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torchmtl.training import each_row_once

ROWS = torch.arange(11)
ONCE = dict.fromkeys(range(11), 1)


def seen(*loaders, limit=None):
    """Each row's weight, after a check that no row came twice."""
    pairs = []
    for loader in loaders:
        for batch, weights in each_row_once(loader, limit):
            weights = torch.ones(()) if weights is None else weights
            pairs += zip(batch.tolist(), weights.expand(batch.shape).tolist(), strict=True)
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)


class EvenThenOdd(Sampler):
    """Groups the rows of another sampler, as one that buckets by length does."""

    def __init__(self, sampler):
        self.sampler = sampler

    def __iter__(self):
        rows = list(self.sampler)
        return iter([[row for row in rows if row % 2 == rest] for rest in (0, 1)])


class Endless(Sampler):
    def __iter__(self):
        return (random.randrange(11) for _ in itertools.count())


class Stream(IterableDataset):
    def __iter__(self):
        return itertools.count()


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 4, "drop_last": True},
        {"batch_size": 4, "drop_last": True, "shuffle": True},
        {"batch_size": 4, "sampler": RandomSampler(ROWS, replacement=True, num_samples=10**12)},
        {"batch_size": 4, "sampler": WeightedRandomSampler(1.0 + ROWS, 11, replacement=False)},
        {"batch_sampler": BatchSampler(RandomSampler(ROWS), 4, drop_last=True)},
        {"batch_sampler": EvenThenOdd(RandomSampler(ROWS, replacement=True))},
        {"batch_size": None, "sampler": BatchSampler(SequentialSampler(ROWS), 4, drop_last=True)},
        {"batch_size": None, "sampler": [[0, 1, 2], [3, 4, 5, 6, 7, 8, 9, 10]]},
    ],
)
def test_every_row_comes_once(options):
    assert seen(DataLoader(ROWS, **options)) == ONCE


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_ranks_share_the_rows_with_no_padding(drop_last, grouped):
    samplers = [DistributedSampler(ROWS, 3, rank, drop_last=drop_last) for rank in range(3)]
    loaders = [
        DataLoader(ROWS, batch_sampler=EvenThenOdd(sampler))
        if grouped
        else DataLoader(ROWS, 2, sampler=sampler)
        for sampler in samplers
    ]
    assert seen(*loaders) == ONCE


@pytest.mark.parametrize("replacement", [True, False])
def test_a_weight_is_the_mean_number_of_draws_in_an_epoch(replacement):
    rows = torch.arange(200)
    sampler = WeightedRandomSampler((rows % 4) ** 2, 60, replacement)
    drawn = Counter(row % 4 for _ in range(400) for row in sampler)
    weights = seen(DataLoader(rows, 16, sampler=sampler))
    assert weights == pytest.approx(
        {row: drawn[row % 4] / (400 * 50) for row in range(200) if row % 4}, rel=0.06
    )


def test_other_samplers_keep_their_rows_and_their_repeats():
    assert seen(DataLoader(ROWS, 2, sampler=SubsetRandomSampler([7, 3, 7]))) == {3: 1, 7: 2}
    assert seen(DataLoader(ROWS, batch_sampler=[[1, 2], [2, 5], [2]])) == {1: 1, 2: 3, 5: 1}


def test_a_limit_ends_what_is_endless_and_keeps_to_the_rows_that_train():
    assert set(seen(DataLoader(Stream(), 4), limit=2)) == set(range(8))
    assert sum(seen(DataLoader(ROWS, 4, sampler=Endless()), limit=5).values()) == 20
    assert set(seen(DataLoader(ROWS, 2), limit=3)) == set(range(6))


def test_the_random_streams_stay_where_they_were():
    generator = torch.Generator().manual_seed(1)
    before = generator.get_state(), torch.get_rng_state(), random.getstate()
    sampler = SubsetRandomSampler(range(11), generator)
    seen(DataLoader(ROWS, 4, sampler=sampler, generator=generator))
    seen(DataLoader(ROWS, 4, sampler=Endless()), limit=1)
    assert torch.equal(generator.get_state(), before[0])
    assert torch.equal(torch.get_rng_state(), before[1])
    assert random.getstate() == before[2]
