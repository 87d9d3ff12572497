"""Operators that clip each column at a height of its own."""

import torch
from torch import Tensor

from torchmtl.prox._inputs import Amount, amount, widen
from torchmtl.prox._l1 import clip
from torchmtl.prox._threshold import counts_like, newton_pays, newton_threshold, threshold, within


def l1inf(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `t·Σ_j max_t |W[t, j]|`: clip each column so that it loses `t` of its ℓ1 norm.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each feature.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.l1inf(torch.tensor([[4.0, 0.5], [-3.0, 1.0]]), 3.0)
        tensor([[ 2.,  0.],
                [-2.,  0.]])
    """
    x = widen(w)
    t = amount(t, x, x.shape[1])
    if newton_pays(x, t):
        result = torch.empty_like(x)
        heights = newton_threshold(x, t, scratch=result)
        return torch.clamp(x, -heights, heights, out=result).to(w.dtype)
    heights = threshold(x.abs(), t)
    return _clip_columns(x, heights.clamp_min(0), heights).to(w.dtype)


def l1inf_ball(w: Tensor, radius: float | Tensor) -> Tensor:
    """The projection on `Σ_j max_t |W[t, j]| ≤ radius`.

    Args:
        w: `(n_tasks, n_features)`.
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.l1inf_ball(torch.tensor([[4.0, 0.5], [1.0, 0.5]]), 2.0)
        tensor([[2., 0.],
                [1., 0.]])
    """
    x = widen(w)
    return project_l1inf(x, amount(radius, x, name="radius")).to(w.dtype)


def project_l1inf(w: Tensor, radius: Amount, steps: Tensor | None = None) -> Tensor:
    """`l1inf_ball` in the metric that divides each column's squared distance by its step.

    The projection is `l1inf` at some threshold θ. A column's height is piecewise linear in θ, with
    slope −1/k while k entries are clipped. So the sum of the heights is a weighted sum of hinges
    `max(knot − θ, 0)`, with a knot for each entry, and `threshold` solves that for θ.
    """
    ordered = w.abs().sort(0, descending=True).values
    sums, counts = ordered.cumsum(0), counts_like(ordered)
    knots = sums - counts * _shift_up(ordered)
    weights = (1 / counts - _shift_up(1 / counts)).expand_as(knots)
    if steps is not None:
        knots, weights = knots / steps, weights * steps
    theta = threshold(knots.flatten(), radius, weights.flatten()).clamp_min(0)
    heights = ((sums - (theta if steps is None else theta * steps)) / counts).amax(0)
    return _clip_columns(w, within(heights.clamp_min(0), radius), heights)


def _clip_columns(w: Tensor, bounds: Tensor, heights: Tensor) -> Tensor:
    clipped = clip(w, bounds)
    # In a column that is wiped out, an entry that was 0 already must not pass a gradient either.
    return clipped * (heights >= 0) if clipped.requires_grad else clipped


def _shift_up(rows: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows[1:], (0, 0, 0, 1))
