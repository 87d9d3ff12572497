"""The shared-subspace penalties, as functions of the singular values.

Both are `min_γ Σ_i c(γ_i)·σ_i²` over memberships `0 ≤ γ_i ≤ 1` that sum to at most the rank.
The coefficient c is α + β outside the subspace and β inside. Unrelaxed, each γ_i is 0 or 1.
"""

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.prox._inputs import Amount, amount, whole_number, widen
from torchmtl.prox._spectral import Shrunk, precise, shrink_spectrum
from torchmtl.prox._threshold import counts_like


def shared_subspace(
    w: Tensor,
    t: float | Tensor,
    alpha: float | Tensor,
    beta: float | Tensor,
    rank: int,
    relaxed: bool = True,
) -> Tensor:
    """The prox of `t` times the penalty of `SharedSubspace`: shrink small singular values most.

    Args:
        w: `(n_tasks, n_features)`.
        t: The step.
        alpha: The strength on what lies outside the subspace.
        beta: The strength on the whole weight.
        rank: The dimension of the subspace.
        relaxed: Whether to take the convex relaxation.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[8.0, 0.0], [0.0, 1.0]])
        >>> mtl.prox.shared_subspace(w, 0.5, alpha=2.0, beta=1.0, rank=1).diagonal()
        tensor([4.0000, 0.2500])
    """
    x = widen(w)
    like, rank = precise(x[:0]), whole_number(rank, "rank", 1)
    t = amount(t, like)
    alpha, beta = amount(alpha, like, name="alpha"), amount(beta, like, name="beta")

    def shrink(values: Tensor) -> Shrunk:
        gamma = memberships(values, alpha, beta, rank, relaxed, t)
        kept = 1 / (1 + 2 * t * coefficients(gamma, alpha, beta, relaxed))
        # The values whose membership is fractional all fall by the same amount.
        return Shrunk(values * kept, torch.where((gamma > 0) & (gamma < 1) & (alpha > 0), 1, kept))

    return shrink_spectrum(x, shrink, t, alpha, beta).to(w.dtype)


def coefficients(gamma: Tensor, alpha: Amount, beta: Amount, relaxed: bool) -> Tensor:
    """The factor on the square of each singular value, given its membership."""
    if not relaxed:
        return beta + alpha * (1 - gamma)
    return beta + divide_or_zero(alpha * beta * (1 - gamma), beta + alpha * gamma)


def memberships(
    values: Tensor, alpha: Amount, beta: Amount, rank: int, relaxed: bool, t: Amount = 0.0
) -> Tensor:
    """The best γ for descending singular values: in the penalty, or in its prox at step `t`."""
    if not relaxed or rank >= len(values) or alpha == 0:
        return (counts_like(values) <= rank).to(values.dtype)
    # With η = β/α, minimise Σ σ²/(η + γ). The prox only adds to η. Then γ = clamp(κσ − η, 0, 1),
    # whose sum is piecewise linear in κ: find the piece on which it reaches the rank.
    eta = beta / alpha * (1 + 2 * t * (alpha + beta))
    values = values.clamp_min(torch.finfo(values.dtype).tiny ** 0.5)
    enters, fills = eta / values, (eta + 1) / values
    knots = torch.cat([enters, fills])
    totals = (knots[:, None] * values - eta).clamp(0, 1).sum(1)
    start = torch.where(totals <= rank, knots, 0).amax()
    full = fills <= start
    partial = (enters <= start) & ~full
    sharing = values * partial
    budget = rank - full.sum(dtype=values.dtype) + eta * partial.sum(dtype=values.dtype)
    return (budget * divide_or_zero(sharing, sharing.sum()) - eta).clamp(0, 1) * partial + full
