"""Proxes in a metric with one number for each entry, for a loop whose points change slowly.

Each maps a linear term a and a metric m > 0 to argmin_w ½Σ m·w² − ⟨a, w⟩ + R(w). Where that takes
one root for each column, a call makes a few Newton steps from the last call's roots.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmtl.prox._inputs import Amount
from torchmtl.prox._l1 import clip

EntryProx = Callable[[Tensor, Tensor], Tensor]
FIRST_STEPS, LATER_STEPS = 12, 2


def l1_by_entry(strength: Amount) -> EntryProx:
    return lambda linear, metric: (linear - clip(linear, strength)).div_(metric)


def l21_by_entry(strength: Amount) -> EntryProx:
    """A column is a·r / (m·r + s), where its norm r makes ‖a / (m·r + s)‖ equal to 1."""
    norms: Tensor | None = None

    def prox(linear: Tensor, metric: Tensor) -> Tensor:
        nonlocal norms
        tiny, squares = torch.finfo(linear.dtype).tiny ** 0.25, linear.square()
        own = torch.as_tensor(strength, dtype=linear.dtype, device=linear.device).clamp_min(tiny)
        excess = (squares.sum(0).sqrt_() - own).clamp_min_(0)
        lowest = excess / metric.amax(0)
        steps, norms = (
            (FIRST_STEPS, lowest) if norms is None else (LATER_STEPS, norms.maximum(lowest))
        )
        for _ in range(steps):
            # The reciprocal of that norm is concave in r, and nearly linear.
            sizes = own.addcmul(metric, norms)
            shares = (squares / sizes).div_(sizes)
            total, slope = shares.sum(0), shares.mul_(metric).div_(sizes).sum(0)
            norms = (norms + total * (total.sqrt() - 1) / slope).maximum(lowest)
            norms = torch.where(excess > 0, norms, 0)
        return (linear * norms).div_(own.addcmul(metric, norms))

    return prox


def l1inf_by_entry(strength: Amount) -> EntryProx:
    """A column is a / m clipped at the height h at which Σ max(|a| − m·h, 0) equals s."""
    heights: Tensor | None = None

    def prox(linear: Tensor, metric: Tensor) -> Tensor:
        nonlocal heights
        free = linear / metric
        magnitudes, sizes = linear.abs(), free.abs()
        # Some entry must count as clipped, or else the step would divide by 0.
        highest = sizes.amax(0) * (1 - torch.finfo(linear.dtype).eps)
        steps = FIRST_STEPS if heights is None else LATER_STEPS + 1
        heights = torch.zeros_like(highest) if heights is None else heights.minimum(highest)
        for _ in range(steps):
            clipped = (sizes - heights).sign_().clamp_min_(0)
            heights = ((clipped * magnitudes).sum(0) - strength) / clipped.mul_(metric).sum(0)
            heights = heights.nan_to_num_(0).clamp_min_(0).minimum(highest)
        return free.clamp_(-heights, heights)

    return prox
