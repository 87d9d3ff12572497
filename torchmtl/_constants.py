"""Numbers from the host as tensors that stay on their device."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchmtl._torch_internals import is_traced

# For each tensor on the host, its copies by device and dtype.
_COPIES = WeakIdKeyDictionary()


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or a tuple of numbers on the device of `like`, and by default in its dtype.

    It is copied there once, since a copy in each training step would wait for the device and break
    a captured graph. Callers share the result: never write to it.
    """
    dtype = dtype or like.dtype
    if is_traced():  # The constant becomes part of the graph, and must not outlive the trace.
        return torch.tensor(values, dtype=dtype, device=like.device)
    return _copied(values, dtype, like.device)


def placed(table: Tensor, like: Tensor) -> Tensor:
    """`constant` for a tensor that never changes. Integers keep their dtype."""
    where = like.device, like.dtype if table.is_floating_point() else table.dtype
    if like.is_cpu or not table.is_cpu or table.requires_grad or is_traced():
        return table.to(*where)
    copies = _COPIES.setdefault(table, {})
    if where not in copies:
        with torch.inference_mode(False):
            copies[where] = table.to(*where)
    return copies[where]


@functools.lru_cache(maxsize=4096)
def _copied(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
