"""Many rows replaced by d + 2 that give the same least-squares loss for every weight and bias.

With the centred Gram matrix LLᵀ and q = L⁻¹Xᵀy, a task's centred sum of squares is
‖Lᵀw − q‖² + ‖y‖² − ‖q‖²: d rows and one without features. One more carries the means.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, solve_factored
from torchmtl.data import Design
from torchmtl.solvers._objective._weighted_loss import WeightedLoss


class FewRows(NamedTuple):
    """Rows of equal weight. Their loss may be off by `inexactness` times the loss at W = 0."""

    rows: Tensor
    targets: Tensor
    inexactness: float


def compress(
    design: Design, loss: WeightedLoss, gram: Tensor, times_x: Callable[[Tensor], Tensor]
) -> FewRows | None:
    """None if the Gram matrix is singular. `times_x` is Xᵀ under the labels' weights."""
    labels, total, ranks = loss.blocks[0].labels, loss.task_weights()[0], design.ranks
    y = labels.y
    if design.center is not None:
        mean_y = labels.task_means(y)
        y = y - mean_y[:, None]
        mean_x = gram[0, 1:] / total
        gram = gram[1:, 1:].addr(gram[0, 1:], mean_x, alpha=-1)
    cross = times_x(y)
    squares = labels.task_sums(y.square())

    scales = gram.diagonal().clamp_min(0).sqrt()
    inverse_scales = divide_or_zero(torch.ones_like(scales), scales)
    correlations = gram * inverse_scales * inverse_scales[:, None]
    factor, failed = torch.linalg.cholesky_ex(correlations.fill_diagonal_(1))
    explained = torch.linalg.solve_triangular(factor, (cross * inverse_scales).T, upper=False)
    left = (squares - explained.square().sum(0)).clamp_min(0)

    # A weight that beats W = 0 has a standardised norm² of at most 4·squares / least eigenvalue,
    # and an error of eps in each entry of the Gram matrix moves its loss by about eps times that.
    error = 16 * torch.finfo(gram.dtype).eps * _inverse_norm(factor)
    if not loss.quadratic:
        error = error * divide_or_zero(squares, left).masked_fill(left == 0, 1e16).amax().sqrt()
    error, failed, total = ranks.first(torch.stack([error, failed.to(error), total])).tolist()
    if failed or not math.isfinite(error):
        return None

    rows = torch.nn.functional.pad(factor.T * scales, (0, 0, 1, 1))
    targets = torch.cat([torch.zeros_like(left)[None], explained, left.sqrt()[None]])
    stretch = math.sqrt(len(rows) / total)
    rows, targets = rows.mul_(stretch), targets.mul_(stretch)
    if design.center is not None:
        rows = design.unscaled(_spread(rows).add_(mean_x)).add_(design.center)
        targets = _spread(targets).add_(mean_y)
    else:
        rows = design.unscaled(rows)
    return FewRows(ranks.first(rows), ranks.first(targets), error)


def _inverse_norm(factor: Tensor) -> Tensor:
    """An estimate of 1 over the least eigenvalue of factor·factorᵀ, by inverse iteration."""
    vector = torch.ones_like(factor[:, :1]).cumsum(0).sin()
    for _ in range(2):
        vector = solve_factored(factor, vector / vector.norm())
    return vector.norm().maximum(factor.diagonal().amin().pow(-2))


def _spread(rows: Tensor) -> Tensor:
    """Reflect rows, the first of them 0, so that their mean is 0 and their Gram matrix stays."""
    root = math.sqrt(len(rows))
    sums = rows.sum(0)
    rows = rows - sums / (len(rows) - root)
    rows[0] = sums / root
    return rows
