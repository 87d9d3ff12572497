"""Many rows replaced by d + 2 that give the same least-squares loss for every weight and bias.

With the centred Gram matrix LLᵀ and q = L⁻¹Xᵀy, a task's centred sum of squares is
‖Lᵀw − q‖² + ‖y‖² − ‖q‖²: d rows and one without features. One more carries the means.
"""

import math

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, solve_factored
from torchmtl.solvers._objective._data_term import DataTerm

# The share of the tolerance that the Gram matrix's rounding errors may take.
ROUNDING_SHARE = 0.01


def compressed(term: DataTerm, tol: float) -> DataTerm:
    """The term on few rows if that is accurate enough; else the term itself."""
    if term.on_few_rows is None:
        term.on_few_rows = (_compress(term, term.grams()[0]),)
    (few,) = term.on_few_rows
    null = term.null_fit
    allowed = ROUNDING_SHARE * tol * (null.unit / null.scale if null.unit else 1)
    return few if few is not None and few.inexactness <= allowed else term


def _compress(term: DataTerm, gram: Tensor) -> DataTerm | None:
    design, labels, total = term.design, term.loss.blocks[0].labels, term.task_weights[0]
    y = labels.y
    if design.center is not None:
        mean_y = labels.task_means(y)
        y = y - mean_y[:, None]
        mean_x = gram[0, 1:] / total
        gram = gram[1:, 1:].addr(gram[0, 1:], mean_x, alpha=-1)
    cross = term.gradient(y)[0]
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
    if not term.loss.quadratic:
        error = error * divide_or_zero(squares, left).masked_fill(left == 0, 1e16).amax().sqrt()
    error, failed, total = term.ranks.first(torch.stack([error, failed.to(error), total])).tolist()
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
    rows, targets = term.ranks.first(rows), term.ranks.first(targets)
    return term.with_rows(rows, targets, error)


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
