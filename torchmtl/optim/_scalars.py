"""Numbers that are floats where reading a tensor is free, and stay 0-d tensors elsewhere.

On the CPU, an operation on a 0-d tensor costs nearly as much as one on a head's whole weight: with
tensors alone, a step takes up to 1.7 times as long.
"""

import math
from typing import Any

import torch
from torch import Tensor

FREE_TO_READ = {"cpu"}
Scalar = Any  # a float or a bool, or a 0-d tensor


def is_free_to_read(tensor: Tensor) -> bool:
    return tensor.device.type in FREE_TO_READ


def read(tensor: Tensor) -> Scalar:
    """The number in a 0-d tensor, or the numbers in a vector."""
    return tensor.tolist() if tensor.device.type in FREE_TO_READ else tensor


def times(value: Scalar, factor: Scalar) -> Scalar:
    return value * factor if isinstance(factor, Tensor) or factor != 1 else value


def at_least(value: Scalar, least: Scalar) -> Scalar:
    return value.clamp(min=least) if isinstance(value, Tensor) else max(value, least)


def at_most(value: Scalar, most: Scalar) -> Scalar:
    return value.clamp(max=most) if isinstance(value, Tensor) else min(value, most)


def copysign(value: Scalar, sign: Scalar) -> Scalar:
    return value.copysign(sign) if isinstance(value, Tensor) else math.copysign(value, sign)


def both(first: Scalar, second: Scalar) -> Scalar:
    return first if second is True else first & second


def choose(condition: Scalar, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, then, otherwise)
    return then if condition else otherwise


def add_times(first: Tensor, second: Tensor, factor: Scalar) -> Tensor:
    if isinstance(factor, Tensor):
        return first.addcmul(second, factor)
    return first.add(second, alpha=factor)
