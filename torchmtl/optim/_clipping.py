"""Gradient clipping, which must act on g + S to leave the strength as it is.

Clipping the data gradient g alone by a factor c < 1 moves the fixed point to c·g + S = 0, which
solves the problem at 1/c times the strength. The factor cannot be told from the clipped gradient.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmtl._opting import is_builtin
from torchmtl._sharding import gather
from torchmtl._warnings import warn
from torchmtl.optim._inner import parameters
from torchmtl.regularizers import Constraint, Regularizer

# The gradients' sizes are recorded in the 8 steps up to the steps 32, 128, 512, and so on.
WINDOW, FIRST_CHECK, SPACING = 8, 32, 4
# A clipped norm equals its limit to this relative precision.
PRECISION = 2e-5


def has_strength(term: Regularizer | None) -> bool:
    """Whether clipping changes its effect. That of a constraint stays the same."""
    if is_builtin(type(term)) and hasattr(term, "mask"):  # The head's wrapper for a hold.
        return has_strength(getattr(term, "regularizer", None))
    return term is not None and not isinstance(term, Constraint)


class ClippingDetector:
    """Warns once if the gradients arrive clipped, which keeps their size at a round number."""

    def __init__(self) -> None:
        self.steps, self.next_check = 0, float(FIRST_CHECK)
        self.sizes: list[Tensor] = []

    def observe(self, optimizer: Optimizer, penalised: Sequence[Tensor]) -> None:
        self.steps += 1
        if self.steps <= self.next_check - WINDOW:
            return
        gradients = [p.grad for p in parameters(optimizer) if p.grad is not None]
        if any(gradient.is_sparse for gradient in gradients):
            self.next_check = torch.inf
            return
        device = penalised[0].device
        norms = torch.stack([gather(gradient.norm()).to(device) for gradient in gradients])
        largest = [gather(p.grad).abs().max().to(device) for p in penalised if p.grad is not None]
        self.sizes.append(torch.stack([norms.norm(), torch.stack(largest).max().to(norms)]))
        if self.steps < self.next_check:
            return
        norm, entry = torch.stack(self.sizes).T.tolist()
        self.sizes, self.next_check = [], SPACING * self.next_check
        # At the optimum of an L1 penalty the largest entry is round too, but then the norm rests.
        moves = max(norm) - min(norm) > 1e-3 * max(norm)
        if _is_clipped(norm) or (moves and _is_clipped(entry)):
            self.next_check = torch.inf
            warn(
                "The gradients are clipped before the step, and the penalty's is not, so the "
                "regularizer acts more strongly than its strength says. Switch that clipping off, "
                "and give ProximalOptimizer max_grad_norm, which clips the two together.",
                UserWarning,
            )


def _is_clipped(sizes: list[float]) -> bool:
    limit = float(f"{max(sizes):.2g}")
    return 2 * sum(abs(size - limit) < PRECISION * limit for size in sizes) >= len(sizes)
