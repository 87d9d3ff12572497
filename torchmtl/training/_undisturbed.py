"""A pass over some batches that leaves no trace in the model or in the random streams."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmtl.data import Ranks


@contextmanager
def own_random_streams(seed: int, device: torch.device) -> Iterator[None]:
    """Shuffling and augmentation draw from streams that depend on the seed alone."""
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    backend: Any = getattr(torch, device.type, None)
    on_device = backend.get_rng_state(device) if hasattr(backend, "get_rng_state") else None
    try:
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        if on_device is not None:
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])
        if on_device is not None:
            backend.set_rng_state(on_device, device)


def running_statistics(model: nn.Module) -> list[Tensor]:
    """The buffers of BatchNorm and its kin."""
    layers = (layer for layer in model.modules() if getattr(layer, "track_running_stats", False))
    return [buffer for layer in layers for buffer in layer.buffers(recurse=False)]


@contextmanager
def first_ranks_statistics(model: nn.Module, ranks: Ranks) -> Iterator[None]:
    """BatchNorm's statistics differ between ranks, and the first rank's are the saved ones."""
    buffers = running_statistics(model) if ranks.distributed else []
    own = [buffer.clone() for buffer in buffers]
    try:
        for buffer in buffers:
            buffer.data.copy_(ranks.first(buffer))
        yield
    finally:
        for buffer, value in zip(buffers, own, strict=True):
            buffer.data.copy_(value)


@contextmanager
def batch_statistics(model: nn.Module) -> Iterator[None]:
    """Each BatchNorm that is training goes on using its batch's statistics in eval mode.

    It does so where it has no running ones. Train mode would update those, and make a
    `SyncBatchNorm` wait for the other ranks.
    """

    def set_running(layer: Any, running: tuple[Any, Any]) -> None:
        layer.running_mean, layer.running_var = running

    def choose(running: tuple[Any, Any], layer: nn.Module, args: Any) -> None:
        has_variance = args and args[0].numel() > args[0].shape[1]  # One row has none.
        set_running(layer, (None, None) if has_variance else running)

    kinds = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
    with ExitStack() as stack:
        for layer in model.modules():
            if isinstance(layer, kinds) and layer.training:
                running = layer.running_mean, layer.running_var
                stack.callback(set_running, layer, running)
                stack.enter_context(layer.register_forward_pre_hook(partial(choose, running)))
        yield
