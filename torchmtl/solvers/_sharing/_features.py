"""A variance for each feature, which finds the few that all tasks use."""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero

# The variances are drawn from an unknown distribution on these powers of 3.
POWERS = range(-13, 8)
EM_STEPS = 12
# The log likelihood by which that distribution must beat one variance for all.
SIGNIFICANT = 8.0


def feature_variances(variances: Tensor, coefficients: Tensor, dof: Tensor) -> Tensor | None:
    """The posterior mean of each variance, or None if the features do not differ.

    The coefficients are in units of their prior standard deviation. They and their degrees of
    freedom are `(outputs, features)`, and give each feature's likelihood with the others fixed.
    """
    levels = 3.0 ** variances.new_tensor(POWERS)
    rest = (1 - dof).clamp_min(torch.finfo(dof.dtype).eps)
    information, squares = (
        dof.clamp_min(0) / rest / variances,
        (coefficients / rest) ** 2 / variances,
    )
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
