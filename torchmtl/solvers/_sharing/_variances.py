"""Variances for each task and for each feature, shrunk to what they have in common."""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero

# A task that lies this many standard deviations from the rest is taken to be of another kind.
OUTLIER = 3.5
# The median of a χ² variable with one degree of freedom.
MEDIAN_SQUARE = 0.455
# The least spread of the tasks' log variances.
LEAST_SPREAD = 0.04
# The features' variances are drawn from an unknown distribution on these powers of 3.
POWERS = range(-13, 8)
EM_STEPS = 12
# The log likelihood by which that distribution must beat one variance for all.
SIGNIFICANT = 8.0


def common_prior(
    estimates: Tensor, variances: Tensor, floor: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The mean of a normal prior for the estimates, and its variance for each. NaN is no estimate.

    An outlier, such as a task in other units, is left out and gets a wide prior. `floor` over the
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


def feature_variances(variances: Tensor, coefficients: Tensor, dof: Tensor) -> Tensor | None:
    """The posterior mean of each variance, or None if the features do not differ.

    The coefficients are in units of their prior standard deviation. They and their degrees of
    freedom are `(outputs, features)`, and give each feature's likelihood with the others fixed.
    """
    levels = 3.0 ** variances.new_tensor(POWERS)
    rest = (1 - dof).clamp_min(torch.finfo(dof.dtype).eps)
    information = dof.clamp_min(0) / rest / variances
    squares = (coefficients / rest) ** 2 / variances
    likelihood = []
    for some in levels.split(max(1, 2**20 // dof.numel())):
        total = 1 + some[:, None, None] * information
        likelihood.append(some[:, None] * (squares / total).sum(1) - total.log_().sum(1))
    logs = torch.cat(likelihood) * (_independent_share(coefficients, dof) / 2)
    logs = logs - logs.amax(0)
    alike, best = logs.sum(1).max(0)
    odds = logs.exp()
    mixture = torch.where(levels == levels[best], 1.0, 0.01).to(levels)
    for _ in range(EM_STEPS):
        mixture = mixture * (odds / (mixture @ odds)).mean(1)
    if not (mixture @ odds).log().sum() - alike > SIGNIFICANT:
        return None
    return (mixture * levels) @ odds / (mixture @ odds)


def _independent_share(coefficients: Tensor, dof: Tensor) -> Tensor:
    """The effective number of outputs over their number. Copies of a task are no new evidence."""
    z = divide_or_zero(coefficients, dof.clamp_min(0).sqrt())
    z = divide_or_zero(z, z.norm(dim=0))
    n_features, z = z.any(0).sum().clamp_min(1), divide_or_zero(z, z.norm(dim=1, keepdim=True))
    n_outputs = z.any(1).sum().clamp_min(1)
    squares = (z @ z.T if len(z) < z.shape[1] else z.T @ z).square().sum()
    return 1 / (squares / n_outputs - (n_outputs - 1) / n_features).clamp_min(1)
