"""Between a parameter, which may be sharded or in half precision, and the matrix a prox needs."""

import sys

import torch
from torch import Tensor

# Before this version, a tensor that is distributed always comes from the first rank.
_KEEPS_LOCAL_DATA = torch.__version__ >= "2.7"


def working_dtype(tensor: Tensor) -> torch.dtype:
    """The tensor's dtype, or float32 if that is wider."""
    return torch.float64 if tensor.dtype is torch.float64 else torch.float32


def gather(tensor: Tensor) -> Tensor:
    """The whole tensor on every rank, in the working dtype. It may share the input's memory."""
    if _is_sharded(tensor):
        tensor = tensor.full_tensor()  # type: ignore[attr-defined]
    return _cast(tensor, working_dtype(tensor))


def scatter(whole: Tensor, like: Tensor) -> Tensor:
    """This rank's share of a tensor that every rank holds, in the dtype and layout of `like`."""
    whole = _cast(whole, like.dtype)
    if not _is_sharded(like):
        return whole
    from torch.distributed.tensor import DTensor, distribute_tensor

    assert isinstance(like, DTensor)
    if not _KEEPS_LOCAL_DATA:
        return distribute_tensor(whole, like.device_mesh, like.placements)
    return distribute_tensor(whole, like.device_mesh, like.placements, src_data_rank=None)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    # Even a `to` that does nothing shows in the time of a step.
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def _is_sharded(tensor: Tensor) -> bool:
    # The module is slow to import, and no DTensor exists until someone has imported it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
