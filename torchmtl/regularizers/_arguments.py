"""Reading a constructor's arguments: checked once, and copied so that nobody can change them."""

from typing import Any

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl._numerics import divide_or_zero
from torchmtl.prox import Amount

# A sparse argument is made dense up to this size, which is 2 GiB.
MOST_ENTRIES = 2**28


def read_array(value: Any, name: str, infinite: bool = False, signed: bool = False) -> Tensor:
    """A float64 CPU copy of numbers, at least 0 unless `signed`. An array's may be `infinite`."""
    if isinstance(value, Tensor) and value.layout != torch.strided and value.numel() > MOST_ENTRIES:
        raise ValueError(
            f"{name} has the shape {tuple(value.shape)}, and is held dense; give at most "
            f"{MOST_ENTRIES:,} entries."
        )
    try:
        if isinstance(value, Tensor):
            array = value.detach().to_dense().cpu().to(torch.float64, copy=True)
        else:
            # By way of a list, arrays of any byte order, stride or library read alike.
            plain = value.tolist() if hasattr(value, "tolist") else value
            array = torch.tensor(plain, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is {value!r}; give a number or an array of numbers.") from error
    wrong = ~((array.isfinite() | (infinite and array.ndim > 0)) & ((array >= 0) | signed))
    if wrong.any():
        place = f" at {wrong.nonzero()[0].tolist()}" if array.ndim else ""
        finite = "" if infinite and array.ndim else "finite and "
        demand = "finite" if signed else f"{finite}at least 0"
        raise ValueError(f"{name} is {array[wrong][0]}{place}; it must be {demand}.")
    return array


def read_numbers(value: Any, name: str, infinite: bool = False) -> Amount:
    """One number or a vector. A tensor that requires grad is kept itself, so that it can learn."""
    array = read_array(value, name, infinite)
    if array.ndim > 1 or array.numel() == 0:
        raise ValueError(f"{name} has shape {tuple(array.shape)}; give a number or a flat list.")
    if is_learnt(value):
        return value
    return array if array.ndim else array.item()


def read_number(value: Any, name: str) -> Amount:
    """`read_numbers` for a single number."""
    number = read_numbers(value, name)
    if not isinstance(number, Tensor) or number.ndim == 0:
        return number
    if len(number) > 1:
        raise ValueError(f"{name} has shape {tuple(number.shape)}; give a single number.")
    return number[0] if is_learnt(number) else number.item()


def is_learnt(value: object) -> bool:
    """Whether this is a tensor whose value may change under the regularizer."""
    return isinstance(value, Tensor) and value.requires_grad


def is_zero(value: Amount) -> bool:
    """Whether this is the plain number 0."""
    return not isinstance(value, Tensor) and value == 0


def cast(value: Amount, like: Tensor) -> Amount:
    """A tensor on the device and in the dtype of `like`; a number as it is."""
    return placed(value, like) if isinstance(value, Tensor) else value


def current(value: Amount) -> float:
    """The number that a scalar holds now."""
    return value.item() if isinstance(value, Tensor) else value


def per_strength(values: Tensor, strength: Amount) -> Tensor:
    """The quotient, and 0 where the strength is 0: those directions belong to the null space."""
    if isinstance(strength, Tensor):
        return divide_or_zero(values, strength.to(values))
    return values / strength if strength else torch.zeros_like(values)
