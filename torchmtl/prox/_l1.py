"""Operators that shrink each entry."""

import torch
from torch import Tensor

from torchmtl.prox._inputs import Amount, amount, tracked, widen


def l1(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `t·Σ|W|`: move each entry towards 0 by `t`.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each feature.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.l1(torch.tensor([[3.0, -0.5]]), 1.0)
        tensor([[2., 0.]])
    """
    x = widen(w)
    return (x - clip(x, amount(t, x, x.shape[1]))).to(w.dtype)


def capped_l1(w: Tensor, t: float | Tensor, cap: float | Tensor) -> Tensor:
    """The prox of `t·Σ_j min(‖W[:, j]‖₁, cap)`: shrink a column or leave it, whichever costs less.

    Args:
        w: `(n_tasks, n_features)`.
        t: One threshold, or one for each feature.
        cap: The ℓ1 norm beyond which a column costs no more.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.capped_l1(torch.tensor([[5.0, 1.5, 0.5]]), 1.0, cap=2.0)
        tensor([[5.0000, 0.5000, 0.0000]])
    """
    x = widen(w)
    t, cap = amount(t, x, x.shape[1]), amount(cap, x, name="cap")
    removed = clip(x, t)
    shrunk = x - removed
    cost = removed.square().sum(0) / 2 + t * shrunk.abs().sum(0)
    return torch.where(cost > t * cap, x, shrunk).to(w.dtype)


def clip(w: Tensor, bound: Amount) -> Tensor:
    """Each entry, held between `−bound` and `bound`."""
    if tracked(bound):
        # Where its two ends meet, a clamp gives the gradient to the wrong one, or to both.
        return torch.where(w > bound, bound, torch.where(w < -bound, -bound, w))
    return w.clamp(-bound, bound)  # type: ignore[arg-type]
