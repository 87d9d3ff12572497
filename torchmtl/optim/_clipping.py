"""Gradient clipping, which must act on g + S to leave the strength as it is.

Clipping the data gradient g alone by a factor c < 1 moves the fixed point to c·g + S = 0, which
solves the problem at 1/c times the strength. The factor cannot be told from the clipped gradient.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmtl._sharding import gather
from torchmtl._warnings import warn

# The gradients are looked at in so many steps before the steps 32, 128, 512, and so on.
WINDOW, FIRST_LOOK, SPACING = 8, 32, 4
# A clipped norm equals its limit to this relative precision.
PRECISION = 2e-5


def with_gradients(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]


class ClippingWatch:
    """Warns once if the gradients arrive clipped, which keeps their size at a round number."""

    def __init__(self) -> None:
        self.steps, self.next_look = 0, float(FIRST_LOOK)
        self.sizes: list[Tensor] = []

    def look(self, optimizer: Optimizer, penalised: Sequence[Tensor]) -> None:
        self.steps += 1
        if self.steps <= self.next_look - WINDOW:
            return
        gradients = [p.grad for p in with_gradients(optimizer)]
        if any(g is None or g.is_sparse for g in gradients):
            self.next_look = torch.inf
            return
        device = penalised[0].device
        norms = torch.stack([gather(g.norm()).to(device) for g in gradients if g is not None])
        largest = [gather(p.grad).abs().max().to(device) for p in penalised if p.grad is not None]
        self.sizes.append(torch.stack([norms.norm(), torch.stack(largest).max().to(norms)]))
        if self.steps < self.next_look:
            return
        norm, entry = torch.stack(self.sizes).T.tolist()
        self.sizes, self.next_look = [], SPACING * self.next_look
        # At the optimum of an L1 penalty the largest entry is round too, but then the norm rests.
        moves = max(norm) - min(norm) > 1e-3 * max(norm)
        if _is_clipped(norm) or (moves and _is_clipped(entry)):
            self.next_look = torch.inf
            warn(
                "The gradients are clipped before the step, and the penalty's is not, so the "
                "regularizer acts more strongly than its strength says. Switch that clipping off, "
                "and give ProximalOptimizer max_grad_norm, which clips the two together.",
                UserWarning,
            )


def _is_clipped(sizes: list[float]) -> bool:
    limit = float(f"{max(sizes):.2g}")
    return 2 * sum(abs(size - limit) < PRECISION * limit for size in sizes) >= len(sizes)
