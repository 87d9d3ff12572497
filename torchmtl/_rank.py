"""The rank of a stored weight."""

import math

import torch
from torch import Tensor

from torchmtl._sharding import gather


def on_host(matrix: Tensor) -> Tensor:
    """The whole matrix in float64 on the CPU, which has every factorisation."""
    return gather(matrix.detach()).cpu().double()


def count_above_rounding(values: Tensor, matrix: Tensor) -> int:
    """The singular values above what rounding the entries, and the arithmetic, can cause."""
    stored = torch.finfo(matrix.dtype).eps
    computed = 8 * math.sqrt(max(matrix.shape)) * torch.finfo(values.dtype).eps
    return int((values > (stored + computed) * values.norm()).sum())


def matrix_rank(matrix: Tensor) -> int:
    """The number of singular values that the rounding of the entries cannot explain."""
    precise = on_host(matrix)
    if not precise.isfinite().all():
        raise ValueError("The weight is not finite, so it has no rank. Did the training diverge?")
    return count_above_rounding(torch.linalg.svdvals(precise), matrix)
