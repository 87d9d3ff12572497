"""How a step tells that its regularizer is no longer that of the last step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmtl._torch_internals import write_count
from torchmtl.regularizers import Regularizer

# The probe's entries are the squares modulo this prime, which look random.
PRIME = 10007


def attributes(value: Any) -> Any:
    """A summary that changes when a regularizer is modified in place. It reads no device."""
    if isinstance(value, Regularizer):
        value = list(getattr(value, "__dict__", {}).values())
        return [attributes(each) for each in value if not isinstance(each, list)]
    if isinstance(value, tuple):
        return [attributes(each) for each in value if isinstance(each, Regularizer)]
    if isinstance(value, Tensor):
        return id(value), write_count(value)
    return value if isinstance(value, int | float) else None


def signature(terms: Sequence[Regularizer], weight: Tensor) -> Tensor:
    """A positive number that differs between regularizers, and is the same in every process.

    It is read off a fixed matrix that is large and has no structure: a constraint shows in the
    length of its projection, and a penalty in its value.
    """
    index = torch.arange(1, 1 + weight.numel(), device=weight.device) * 7919 % PRIME
    probe = ((index * index % PRIME).to(weight.dtype) / 50 - 100).view(weight.shape)
    found = weight.new_ones(())
    for term in terms:
        inside = term.prox(probe, 0.0)
        value = term(inside).nan_to_num(0, 0, 0).abs()
        found = found * ((1 + inside.norm()) * value.where(value > 0, 1)) ** (1 / len(terms))
    return found
