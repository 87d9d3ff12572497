"""Features of unit variance, as a factor on each column. X itself is left alone."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, precise_dtype
from torchmtl.data._dataset import Dataset
from torchmtl.data._design import Design
from torchmtl.data._matrix import chunks

# A column is numerically constant if its spread is at most this many rounding errors.
ROUNDING_ERRORS = 2


class FeatureMoments(NamedTuple):
    """Each feature's moments over the training rows.

    Attributes:
        shares: The weight of each of this rank's rows. On all ranks they add up to 1.
        mean: Each feature's mean.
        spread: Its population standard deviation; 0 where that is only rounding.
    """

    shares: Tensor
    mean: Tensor
    spread: Tensor


def moments(design: Design, dataset: Dataset) -> FeatureMoments:
    """The moments of X in its own units, in two passes, so that a large mean costs no accuracy."""
    weights, ranks = _row_weights(dataset), design.ranks
    shares = divide_or_zero(weights, ranks.sum(weights.sum()))
    mean = ranks.sum(design.matrix.transposed_times(shares[None])[0])
    spread = ranks.sum(design.matrix.squares(shares, mean)).sqrt()
    return FeatureMoments(
        shares, mean, spread.masked_fill(is_constant(spread, mean, dataset.dtype), 0)
    )


def standardized(design: Design, dataset: Dataset) -> Design:
    """The design whose features have unit variance over the rows of `dataset` that train."""
    _, mean, spread = moments(design, dataset)
    if design.center is None:
        # Without a bias a constant column stands in for one. It becomes a column of ones.
        spread = torch.where(spread > 0, spread, mean.abs())
    return replace(design, scale=divide_or_zero(torch.ones_like(spread), spread))


def _row_weights(dataset: Dataset) -> Tensor:
    """A row counts as much as the heaviest of its labels, and not at all without one."""
    y, given = dataset.y, dataset.sample_weight
    y = y if y.ndim == 2 else y[:, None]
    weights = y.new_empty(len(y), dtype=precise_dtype(y.device))
    for part in chunks(*y.shape):
        own = ~y[part].isnan()
        if given is not None:
            own = own * (given[part] if given.ndim == 2 else given[part, None])
        weights[part] = own.amax(1)
    return weights


def is_constant(spread: Tensor, size: Tensor, dtype: torch.dtype) -> Tensor:
    """Which columns vary by no more than `dtype` rounds a number of this size."""
    eps = ROUNDING_ERRORS * torch.finfo(dtype).eps + 64 * torch.finfo(size.dtype).eps
    return spread <= eps * size.abs()
