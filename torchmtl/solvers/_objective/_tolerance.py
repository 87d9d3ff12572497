"""What a tolerance is relative to, so that no task hides behind a larger one."""

import torch
from torch import Tensor

DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}
# At the default tolerance, the error may be this share of any one task's scale. With fewer tasks
# than MANY_TASKS the share is smaller in proportion, and tasks of about one scale never feel it.
OWN_SHARE = {torch.float64: 1e-3, torch.float32: 1e-2}
MANY_TASKS = 25
# Sums are trusted to this many rounding errors.
RESOLUTION = 64


def own_scales(sizes: Tensor, weights: Tensor, classifies: Tensor) -> Tensor:
    """Each task's size, where classification tasks divide their total by their weights.

    They have one unit, so a label is not on a smaller scale for being rare.
    """
    pooled = weights * ((sizes * classifies).sum() / (weights * classifies).sum())
    return torch.where(classifies, pooled.nan_to_num(0), sizes)


def leeway(classifies: Tensor, result_dtype: torch.dtype) -> Tensor:
    """How many times `tol` the error may be of each task's own scale."""
    most = OWN_SHARE[result_dtype] / DEFAULT_TOL[result_dtype]
    factor = most * min(len(classifies) / MANY_TASKS, 1)
    return (classifies * classifies.sum()).clamp_min(factor)


def finest_share(like: Tensor, result_dtype: torch.dtype) -> float:
    """The least share of a sum to which the default tolerance can still be relative."""
    return RESOLUTION * torch.finfo(like.dtype).eps / DEFAULT_TOL[result_dtype]


def derivative_units(
    squares: Tensor, weights: Tensor, classifies: Tensor, result_dtype: torch.dtype
) -> Tensor:
    """The same rule for residuals: what each output's squared gradient is relative to.

    Args:
        squares: Each output's weighted sum of squared slopes at W = 0.
        weights: Each output's sum of label weights.
        classifies: Whether an output belongs to a classification.
        result_dtype: It sets the default tolerance.
    """
    total = squares.sum()
    own = own_scales(squares, weights, classifies) * leeway(classifies, result_dtype)
    # A gradient grows with its output's weight, and the features' scales are for the mean weight.
    own = own * (weights / weights.mean())
    own = own.maximum(total * finest_share(squares, result_dtype) ** 2).minimum(total)
    return torch.where(squares > total * torch.finfo(squares.dtype).eps ** 1.5, own, total)
