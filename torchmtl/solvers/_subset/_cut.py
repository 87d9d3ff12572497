"""A trained layer cut to a budget, so that its outputs on some rows change least."""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import conjugate_gradients
from torchmtl.data import DenseMatrix, Design, Ranks
from torchmtl.regularizers import Regularizer, feature_budget, largest
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._plan import choose_cut
from torchmtl.solvers._subset._hessian import HessianRows
from torchmtl.solvers._subset._method import sizes
from torchmtl.solvers._subset._model import Fit, Minimum, SubsetQuadratic
from torchmtl.solvers._subset._search import Search, objective

# Added to the features' correlations, which are singular for a small sample or dead units.
DAMPING = 1e-2
# The candidates are the largest weights' columns: twice as many as stay, and at least this many.
FEWEST_CANDIDATES = 512
# The takeover need not be exact, since a refit or more training follows.
TAKEOVER_STEPS = 12


class Cut(NamedTuple):
    """The features that stay, the weight on them, and the features' mean.

    The support is `(1, n_features)`, or has a row for each output under `per_output`.
    """

    support: Tensor
    weight: Tensor
    mean: Tensor


def cut_features(
    weight: Tensor,
    x: Tensor,
    budget: Regularizer,
    *,
    row_weights: Tensor | None = None,
    importance: Tensor | None = None,
    centred: bool = True,
    ranks: Ranks | None = None,
) -> Cut:
    """Minimise Σ_t importance_t·(v_t − w_t)ᵀΣ(v_t − w_t) over V within the budget.

    Σ is the damped covariance of all ranks' rows, or without `centred` their second moment. The
    kept features so take over from the dropped ones. It works on the weight's device, in float32
    unless `x` is wider.
    """
    limit, ranks = feature_budget(budget), ranks or Ranks()
    assert limit is not None
    given, weight = weight, weight.detach().to(torch.promote_types(x.dtype, torch.float32))
    shares = weight.new_ones(len(x)) if row_weights is None else row_weights.to(weight)
    shares = shares[None] / ranks.sum(shares.sum())
    matrix, outputs = DenseMatrix(x, device=weight.device), torch.arange(1, device=weight.device)
    mean = ranks.sum(matrix.transposed_times(shares))[0] * centred
    design = Design(matrix, mean if centred else None, outputs, 1, ranks)
    covariance = HessianRows(design, shares, weight.new_zeros(()), complete=False)
    # The variances are drawn towards a typical one, so that a dead feature is not blown up.
    variance = (covariance.diagonal - covariance.shift)[0]
    variance = variance.lerp(variance.median().maximum(variance.mean() * 1e-3), 0.1)
    variance = variance.where(variance > 0, 1)

    scale = 1.0 if importance is None else importance.to(weight).clamp_min(1e-30).sqrt()[:, None]
    kept, scaled = limit.kept_mask(weight), weight * scale
    total, each = sizes(limit, len(kept))
    sized = ranks.first(scaled * variance.sqrt())
    support = (limit.prox(sized, 1.0) != 0) | kept
    support = support if each is not None else support.any(0, keepdim=True)
    priority = sized.square().sum(0).masked_fill_(support.any(0), torch.inf)
    pool = largest(priority, max(2 * int(support.any(0).sum()), FEWEST_CANDIDATES))
    damping, how = DAMPING * variance, choose_cut(total, each, int(pool.sum()), len(support))
    if how == "largest":
        new = weight * support + _takeover(covariance, variance, scaled, support, ranks) / scale
        return Cut(support, ranks.first(new.to(given)), mean.to(given))

    columns = pool.nonzero()[:, 0]
    hessian = HessianRows(design.columns(columns), shares, damping[columns], complete=True)
    linear = (covariance.times(scaled) + damping * scaled)[:, columns]
    zero = Iterate(torch.zeros_like(weight)[None], weight.new_zeros(len(weight)))
    origin = Fit(kept.expand_as(support), 0.0, zero)
    least = 1e-6 * float(ranks.first((linear * scaled[:, columns]).sum().abs()))
    model = SubsetQuadratic(
        hessian, linear, scale, origin, columns, kept[columns], least, ranks.first
    )
    if each is not None and how == "swaps":
        *_, fit = Search(model).per_output(origin, each, total)
    elif each is not None:
        fit = Minimum(model, support[:, columns]).fit()
    else:
        start = largest(priority, (4 if how == "swaps" else 2) * total)[None, columns]
        start = start.index_fill(1, model.backward(start, int(start.sum()) - total), False)
        fit, search = Minimum(model, start).fit(), Search(model)
        if how == "swaps":
            starts = fit, search.resized(origin, total)
            fit = min((search.swapped(start, total) for start in starts), key=objective)
    return Cut(fit.support, ranks.first(fit.point.weight).to(given), mean.to(given))


def _takeover(
    covariance: HessianRows, variance: Tensor, weight: Tensor, support: Tensor, ranks: Ranks
) -> Tensor:
    """The change on the support that best stands in for the weight outside it."""
    steps = conjugate_gradients(
        lambda v: (covariance.times(v) + DAMPING * variance * v) * support,
        lambda r: r / variance,
        covariance.times(weight * ~support) * support,
        lambda a, b: float(ranks.first((a * b).sum())),
    )
    for step in islice(steps, TAKEOVER_STEPS):
        if step.error < DAMPING**2:
            break
    return step.x
