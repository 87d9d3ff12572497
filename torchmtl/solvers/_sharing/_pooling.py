"""Noisy estimates, one for each task, that are shrunk to what the tasks have in common."""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero

# A task that lies this many standard deviations from the rest is taken to be of another kind.
OUTLIER = 3.5
# The median of a χ² variable with one degree of freedom.
MEDIAN_SQUARE = 0.455
# The least spread of the tasks' log variances.
LEAST_SPREAD = 0.04


def common_prior(
    estimates: Tensor, variances: Tensor, floor: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The mean of a normal prior for the estimates, and its variance for each. NaN is no estimate.

    An outlier, such as a task in other units, has no say and gets a wide prior. `floor` over the
    number of tasks is added to the variance, since a few tasks cannot show that it is small.
    """
    known = estimates.isfinite() & variances.isfinite()
    estimates = estimates.masked_fill(~known, torch.nan)
    floor = floor / known.sum().clamp_min(1)
    squares = (estimates - estimates.nanmedian()).square()
    spread = (squares / MEDIAN_SQUARE - variances).nanmedian().clamp_min(0)
    inlier = squares <= OUTLIER**2 * (spread + floor + variances)
    weights = torch.where(inlier, 1 / (spread + floor + variances), 0)
    mean = divide_or_zero((weights * estimates).nansum(), weights.sum())
    squares, weights = (estimates - mean).square(), weights.square()
    spread = divide_or_zero((weights * (squares - variances)).nansum(), weights.sum()).clamp_min(0)
    return mean, torch.where(known & ~inlier, OUTLIER**2 * squares, spread + floor)


def pooled_variances(variances: Tensor, norms: Tensor, dof: Tensor) -> Tensor:
    """MacKay's update `variances · norms / dof`, shrunk as far as the tasks agree."""
    logs = (variances * divide_or_zero(norms, dof).clamp(1e-3, 1e3)).log()
    weights = dof / (1 + dof)
    mean = divide_or_zero(weights @ logs, weights.sum())
    # The clamp keeps a task of constant labels from passing for a wide spread.
    excess = weights @ (dof * (logs - mean).clamp(-2, 2).square() - 2)
    spread = divide_or_zero(excess, weights @ dof).clamp_min(LEAST_SPREAD)
    pooled = mean.lerp(logs, spread * dof / (spread * dof + 2))
    # The common factor is the one at which the marginal likelihood is stationary.
    updated = pooled.exp() * (dof @ (logs - pooled).exp()) / dof.sum()
    return torch.where(dof.sum() > 1e-6, updated, variances)
