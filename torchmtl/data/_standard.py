"""Features of unit variance, as a factor on each column. X itself is left alone."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, precise_dtype
from torchmtl.data._dataset import Dataset
from torchmtl.data._design import Design
from torchmtl.data._matrix import chunks

# A spread of this many rounding errors is no signal.
DUST = 2


class Moments(NamedTuple):
    """What the rows that train say about each feature.

    Attributes:
        shares: The weight of each of this rank's rows. On all ranks they add up to 1.
        mean: Each feature's mean.
        spread: Its population standard deviation; 0 where that is only rounding.
    """

    shares: Tensor
    mean: Tensor
    spread: Tensor


def moments(design: Design, dataset: Dataset) -> Moments:
    """The moments of X in its own units, in two passes, so that a large mean costs no accuracy."""
    weights, ranks = _row_weights(dataset), design.ranks
    shares = divide_or_zero(weights, ranks.sum(weights.sum()))
    mean = ranks.sum(design.matrix.transposed_times(shares[None])[0])
    spread = ranks.sum(design.matrix.squares(shares, mean)).sqrt()
    dust = is_dust(spread, mean, dataset.dtype)
    return Moments(shares, mean, spread.masked_fill(dust, 0))


def standardized(design: Design, dataset: Dataset) -> Design:
    """The design whose features have unit variance over the rows of `dataset` that train."""
    _, mean, spread = moments(design, dataset)
    if design.center is None:
        # Without a bias a constant column stands in for one. It becomes a column of ones.
        size = mean.hypot(spread)
        dust = is_dust(size, torch.zeros_like(mean), dataset.dtype)
        spread = torch.where(spread > 0, spread, size.masked_fill(dust, 0))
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


def is_dust(spread: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """Which columns vary only by rounding in `dtype`: of their mean, or of a typical column."""
    eps = DUST * torch.finfo(dtype).eps
    typical = spread.masked_fill(spread == 0, torch.nan).nanmedian().nan_to_num(0)
    return spread <= eps * (mean.abs() + typical) + 64 * torch.finfo(mean.dtype).eps * mean.abs()
