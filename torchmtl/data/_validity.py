"""Checks of a batch's values that never make the host wait for a device."""

import torch
from torch import Tensor


def should_raise(valid: Tensor) -> bool:
    """Whether an entry is invalid, where looking is free: on the CPU and outside a compiled graph.

    Elsewhere the caller goes on, and `spoil` makes the fault show in its result.
    """
    return valid.device.type == "cpu" and not torch.compiler.is_compiling() and not valid.all()


def spoil(values: Tensor, valid: Tensor) -> Tensor:
    """The values, with NaN in them and in their gradient where `valid` is false."""
    return values * torch.where(valid, 1.0, torch.nan).to(values.dtype)


def check_tensor(value: object, name: str, like: Tensor, like_name: str) -> Tensor:
    """`value`, if it is a tensor on the device of `like`."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is of type {type(value).__name__}; give a tensor.")
    if value.device != like.device:
        raise ValueError(
            f"{name} is on the device {value.device}, and {like_name} on {like.device}; "
            "move them to one device with .to()."
        )
    return value
