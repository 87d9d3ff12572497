"""Numbers from the host as tensors that stay on their device."""

import functools
from typing import Any

import torch
from torch import Tensor


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or a tuple of numbers on the device of `like`, and by default in its dtype.

    It is copied there once, since a copy in each training step would wait for the device and break
    a captured graph. Callers share the result: never write to it.
    """
    dtype = dtype or like.dtype
    # A tracer makes the constant part of its graph, and its tensors must not outlive the trace.
    if torch.compiler.is_compiling() or torch._guards.detect_fake_mode() is not None:
        return torch.tensor(values, dtype=dtype, device=like.device)
    return _copied(values, dtype, like.device)


@functools.lru_cache(maxsize=4096)
def _copied(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
