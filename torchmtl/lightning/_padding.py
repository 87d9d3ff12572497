"""The rows that a distributed sampler repeats, so that all ranks have as many."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler


def padding_weights(loader: Any) -> dict[int, Tensor]:
    """For the batch that holds this rank's repeated row, by its index: 0 for it and 1 for others.

    The padding is shorter than the number of ranks, so a rank has one such row at most: its last.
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
