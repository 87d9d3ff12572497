"""The threshold above which values hold a given total: the core of every ℓ1 projection."""

import torch
from torch import Tensor

from torchmtl.prox._inputs import Amount, tracked

# Below this many entries, one sort costs less than the calls that Newton's method makes.
NEWTON_FROM = 4096


def threshold(values: Tensor, total: Amount, weights: Tensor | None = None) -> Tensor:
    """The θ with `Σ_i weights_i·max(values_i − θ, 0) = total`, along the first axis.

    θ is negative where all the values together hold less than the total.
    """
    # The sum over the k largest values is a lower bound on the left side, and exact for one k.
    ordered, order = values.sort(0, descending=True)
    if weights is None:
        return ((_running_sums(ordered) - total) / counts_like(values)).amax(0)
    weights = weights.gather(0, order)
    return ((_running_sums(weights * ordered) - total) / _running_sums(weights)).amax(0)


def _running_sums(values: Tensor) -> Tensor:
    """Along the first axis. CUDA adds up a single line in no fixed order, so ranks would drift."""
    if values.is_cpu or values.numel() > len(values):
        return values.cumsum(0)
    return values.flatten().expand(2, -1).cumsum(1)[0].view_as(values)


def counts_like(values: Tensor) -> Tensor:
    """1, 2, 3, … along the first axis."""
    counts = torch.arange(1, len(values) + 1, dtype=values.dtype, device=values.device)
    return counts if values.ndim == 1 else counts[:, None]


def newton_pays(values: Tensor, total: Amount) -> bool:
    """Whether to use `newton_threshold`, which looks at its numbers to know when to stop."""
    if torch.compiler.is_compiling():
        return False
    return values.is_cpu and values.numel() >= NEWTON_FROM and not tracked(values, total)


def newton_threshold(w: Tensor, total: Amount, scratch: Tensor) -> Tensor:
    """`threshold` for each column of `|w|`, though not below 0, without a sort.

    The total above θ is convex and piecewise linear, so Newton's method climbs to the root from
    below, and is there once the count of values above θ stays the same. It works in `scratch`,
    since fresh memory of this size costs more than several passes over it.
    """
    values = torch.abs(w, out=scratch)
    theta = torch.maximum(values.amax(0) - total, (values.sum(0) - total) / len(values))
    theta.clamp_min_(0)
    before = None
    for _ in range(len(w)):
        excess = values if before is None else torch.abs(w, out=scratch)
        above = excess.sub_(theta).clamp_min_(0).sum(0)
        count = excess.sign_().sum(0)
        if before is not None and torch.equal(count, before):
            break
        theta += ((above - total) / count.clamp_min(1)).clamp_min_(0)
        before = count
    return theta


def largest(values: Tensor, count: int | None) -> Tensor:
    """The mask of the `count` largest values along the last axis; None takes all."""
    mask = torch.zeros_like(values, dtype=torch.bool)
    if count is None or count >= values.shape[-1]:
        return ~mask
    return mask.scatter_(-1, values.topk(count, sorted=False).indices, True)


def within(sizes: Tensor, radius: Amount) -> Tensor:
    """Sizes scaled to a sum of at most `radius`: from far outside, rounding may overshoot it."""
    total = sizes.detach().sum()
    limit = radius.detach() if isinstance(radius, Tensor) else radius
    return sizes * torch.where(total > limit, limit / total, 1)
