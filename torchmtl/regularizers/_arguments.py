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


def read_numbers(value: Any, name: str, axes: int = 1, **allowed: bool) -> Amount:
    """One number, or an array of up to `axes` axes. A tensor that learns is kept, not copied."""
    array = read_array(value, name, **allowed)
    if array.ndim > axes or array.numel() == 0:
        wanted = "a number or a flat list" if axes == 1 else "a number, a list or a matrix"
        raise ValueError(f"{name} has shape {tuple(array.shape)}; give {wanted}.")
    if is_learnt(value):
        return value
    return array if array.ndim else array.item()


def read_number(value: Any, name: str) -> Amount:
    """`read_numbers` for a single number."""
    number = as_scalar(read_numbers(value, name))
    if isinstance(number, Tensor) and number.ndim:
        raise ValueError(f"{name} has shape {tuple(number.shape)}; give a single number.")
    return number


def as_scalar(value: Amount) -> Amount:
    """An array of one finite number as that number; anything else as it is."""
    if not isinstance(value, Tensor) or not value.ndim or value.numel() > 1 or value.isinf():
        return value
    return value.reshape(()) if is_learnt(value) else value.item()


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
