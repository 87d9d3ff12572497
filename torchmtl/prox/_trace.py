"""Operators that lower every singular value by the same amount, or drop the smallest."""

from torch import Tensor

from torchmtl.prox._inputs import Amount, amount, whole_number, widen
from torchmtl.prox._spectral import Shrunk, precise, shrink_spectrum
from torchmtl.prox._threshold import counts_like, threshold, within


def trace(w: Tensor, t: float | Tensor) -> Tensor:
    """The prox of `t·Σ σ_i(W)`: lower each singular value by `t`.

    Args:
        w: `(n_tasks, n_features)`.
        t: The threshold.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.trace(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 2.0)
        tensor([[0.5000, 0.5000],
                [0.5000, 0.5000]])
    """
    x = widen(w)
    t = amount(t, precise(x[:0]))
    return shrink_spectrum(x, lambda values: _lower(values, t), t).to(w.dtype)


def trace_ball(w: Tensor, radius: float | Tensor) -> Tensor:
    """The projection on `Σ σ_i(W) ≤ radius`.

    Args:
        w: `(n_tasks, n_features)`.
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.trace_ball(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 1.0)
        tensor([[0.5000, 0.5000],
                [0.5000, 0.5000]])
    """
    x = widen(w)
    radius = amount(radius, precise(x[:0]), name="radius")

    def shrink(values: Tensor) -> Shrunk:
        lowered = _lower(values, threshold(values, radius).clamp_min(0))
        return lowered._replace(values=within(lowered.values, radius))

    return shrink_spectrum(x, shrink, radius).to(w.dtype)


def max_rank(w: Tensor, r: int) -> Tensor:
    """The projection on the weights of rank at most `r`: keep the `r` largest singular values.

    Args:
        w: `(n_tasks, n_features)`.
        r: The rank.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.max_rank(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 1)
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """
    x, r = widen(w), whole_number(r, "r", 0)

    def shrink(values: Tensor) -> Shrunk:
        kept = (counts_like(values) <= r).to(values.dtype)
        return Shrunk(values * kept, kept, values[max(min(r, len(values)) - 1, 0)].detach())

    return shrink_spectrum(x, shrink).to(w.dtype)


def _lower(values: Tensor, t: Amount) -> Shrunk:
    return Shrunk((values - t).clamp_min(0), (values >= t).to(values.dtype), t)
