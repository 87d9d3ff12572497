"""Taking data to the device that a solve is asked to run on."""

import os
from typing import Any

import torch
from torch import Tensor

from torchmtl._numerics import kernel_device, precise_dtype

# X goes to an accelerator as a whole if it leaves this share of the free memory to the solve.
SPARE = 0.5
# No method holds fewer arrays of the weight's size than this.
WEIGHT_COPIES = 8
DEVICES_WITH_STREAMS = {"cuda", "xpu"}


def read_device(device: Any) -> torch.device:
    """The device as its tensors name it, with its index."""
    try:
        found = torch.empty(0, device=torch.device(device)).device
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"device is {device!r}, which torch cannot use here ({reason}); give one such as "
            "'cuda', or None for the device of X."
        ) from error
    if found.type == "meta":
        raise ValueError("device is meta, which holds no values; give one such as 'cuda'.")
    return found


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device, and no wider than the device allows."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(precise_dtype(device))
    return tensor.to(device)


def moved_if_it_fits(x: Tensor, device: torch.device) -> Tensor:
    """X on the device, unless it is dense, in host memory and too large: then it is streamed.

    A sparse X stays in host memory where the device has no product with it.
    """
    if x.layout != torch.strided and kernel_device(device) != device:
        return x.to(precise_dtype(device)) if x.dtype == torch.float64 else x
    streamed = x.layout == torch.strided and x.device.type == "cpu" and x.device != device
    return x if streamed and x.nbytes > (1 - SPARE) * free_memory(device) else moved(x, device)


class Uploader:
    """Copies blocks of host memory to a device, each while the device works on the one before."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._copies: Any = None
        self._earlier_work: Any = None

    def __call__(self, block: Tensor) -> Tensor:
        if not block.is_cpu or self._device.type not in DEVICES_WITH_STREAMS:
            return block.to(self._device)
        backend = torch.get_device_module(self._device)
        work = backend.current_stream(self._device)
        if self._copies is None:
            self._copies = backend.Stream(self._device)
        else:  # The host runs ahead by one block only, or all of X would end up queued.
            self._earlier_work.synchronize()
        self._earlier_work = work.record_event()
        # torch reuses a pinned buffer only once the copy from it has ended.
        pinned = block.contiguous().pin_memory()
        with backend.stream(self._copies):
            copy = pinned.to(self._device, non_blocking=True)
        work.wait_stream(self._copies)
        copy.record_stream(work)
        return copy


def free_memory(device: torch.device) -> int:
    """The bytes that an accelerator has left, with torch's cache; 0 where it does not say."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    backend: Any = getattr(torch, device.type, None)
    if not hasattr(backend, "mem_get_info"):
        return 0
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return int(backend.mem_get_info(device)[0] + cached)


def check_fits(n_outputs: int, n_features: int, device: torch.device) -> None:
    """Refuse a weight that the device cannot hold, before any memory is taken for it."""
    needed = WEIGHT_COPIES * n_outputs * n_features * precise_dtype(device).itemsize
    if device.type == "cpu" and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        memory = free_memory(device)
    if 0 < memory < needed:
        raise MemoryError(
            f"A weight of {n_outputs:,} outputs × {n_features:,} features needs over "
            f"{needed / 2**30:,.1f} GiB to solve for, but {device} has {memory / 2**30:,.1f} GiB. "
            "Number the classes and the columns of a sparse X from 0, without gaps."
        )
