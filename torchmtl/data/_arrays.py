"""Any array of numbers as a floating tensor, without a copy where torch can read its memory."""

import sys
from collections.abc import Mapping
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmtl._frames import as_labelled, is_pandas
from torchmtl._numerics import precise_dtype

_NUMERIC_KINDS = "biuf"


def check_flag(value: Any, name: str) -> None:
    """Refuse what is only truthy, such as the string "no"."""
    if not isinstance(value, int | np.bool_):
        raise TypeError(f"{name} is {value!r}; give True or False.")


def is_scipy_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix or array."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def is_dict(value: Any) -> bool:
    """Whether `value` holds named entries. SciPy's DOK matrix is a dict in type only."""
    return isinstance(value, Mapping) and not is_scipy_sparse(value)


def check_device(value: Any, name: str, device: torch.device) -> None:
    """Refuse a tensor that is not on X's device. Other arrays have no device, and are moved."""
    if isinstance(value, Tensor) and value.device != device:
        raise ValueError(
            f"{name} is on the device {value.device}, but X is on {device}; "
            "move them to one device with .to()."
        )


def floating_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype in which such numbers are solved: float32 for halves, the widest for integers."""
    if dtype.is_floating_point and dtype != torch.float64:
        return torch.float32
    return precise_dtype(device)


def read_numbers(value: Any, name: str, device: torch.device) -> Tensor:
    """Targets or weights as a dense tensor on `device`, in the narrowest float that holds them."""
    return as_floats(read_dense(value, name, device), device)


def read_dense(value: Any, name: str, device: torch.device) -> Tensor:
    """An array that is to go to `device`, as a dense tensor in its own dtype."""
    check_device(value, name, device)
    tensor = as_tensor(value.toarray() if is_scipy_sparse(value) else value, name)
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def as_floats(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, in the narrowest float that holds its dtype."""
    narrow = tensor.dtype == torch.float32 or tensor.element_size() <= 2
    return tensor.to(torch.float32 if narrow else precise_dtype(device)).to(device)


def as_tensor(value: Any, name: str) -> Tensor:
    """A detached tensor of real numbers in their own dtype; a missing value becomes NaN."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        if len({(part.shape, part.device) for part in value}) > 1:
            raise ValueError(_ragged(name))
        value = torch.stack(value)
    if not isinstance(value, Tensor):
        return from_numpy(_as_numpy(value, name))
    if value.is_complex() or value.is_quantized:
        raise TypeError(f"{name} has the dtype {value.dtype}; give real numbers.")
    if value.is_meta:
        raise ValueError(f"{name} is on the device meta, which holds no values; give real data.")
    return value.detach()


def from_numpy(array: np.ndarray) -> Tensor:
    """A view of a numeric array, or a copy if torch has no such dtype, byte order or strides."""
    dtype = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")
    odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if array.dtype != dtype or odd_strides or not array.flags.aligned:
        array = array.astype(dtype)
    elif not array.flags.writeable:
        # torch has no read-only tensors and warns of that. Nothing here writes to its input.
        interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array.view(dtype))


def _as_numpy(value: Any, name: str) -> np.ndarray:
    if is_pandas(value, "DataFrame", "Series"):
        return _pandas_as_numpy(value, name)
    if (labelled := as_labelled(value)) is not None:
        if len(labelled.shape) == 1:
            return _as_numpy(labelled.to_numpy(), name)
        columns = [
            _as_numpy(c.to_numpy(), f"column {c.name!r} of {name}") for c in labelled.iter_columns()
        ]
        return np.stack(columns, axis=1) if columns else np.empty(labelled.shape)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, _as_numpy(value.data, name))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(_ragged(name)) from error
    if array.dtype.kind in _NUMERIC_KINDS:
        return array
    if array.dtype.kind != "O":
        raise TypeError(f"{name} has the dtype {array.dtype}; encode it as real numbers.")
    if array.ndim == 0:
        raise TypeError(f"{name} is of type {type(value).__name__}; give an array of numbers.")
    return np.array([_as_float(item, name) for item in array.flat]).reshape(array.shape)


def _pandas_as_numpy(table: Any, name: str) -> np.ndarray:
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    if all(dtype.kind in _NUMERIC_KINDS for dtype in dtypes):
        if len(dtypes) == 1 and isinstance(next(iter(dtypes)), np.dtype):
            return table.to_numpy()
        floats = [dtype for dtype in dtypes if dtype.kind == "f"]
        single = 0 < len(floats) == len(dtypes) and all(
            np.dtype(dtype.type).itemsize <= 4 for dtype in floats
        )
        return table.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    if table.ndim == 1:
        return _as_numpy(table.to_numpy(), name)
    columns = [_as_numpy(column, f"column {key!r} of {name}") for key, column in table.items()]
    return np.stack(columns, axis=1)


def _as_float(item: Any, name: str) -> float:
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if not isinstance(item, Number | np.bool_) or isinstance(item, complex):
        raise TypeError(f"{name} holds {item!r}; encode it as real numbers.")
    return float(item)  # type: ignore[arg-type]


def _ragged(name: str) -> str:
    return (
        f"{name} is a list whose items differ in shape or device; give one array, or make X and y "
        "both lists, with a matrix X[t] and a vector y[t] for each task."
    )
