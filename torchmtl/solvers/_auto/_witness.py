"""A point near the iterates whose slopes make a better dual point than any of theirs.

The gap is of first order in the pull's error, where the objective is of second. Near the optimum
the pull is affine in the point, so a mixture of the last points can cancel their errors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.data import Ranks
from torchmtl.solvers._auto._anderson import Mixer
from torchmtl.solvers._objective import Iterate

# It mixes as many points as have so many weights together, within this range.
WEIGHTS, FEWEST, MOST = 2**22, 3, 8
# The pull is not quite affine, and this keeps the mixture from reaching far.
DAMPING = 1e-3


class Witness(NamedTuple):
    """A point, and about its pull."""

    point: Iterate
    neg_gradient: Tensor


class Witnesses:
    """The last few points of a method, which are held in its working dtype."""

    def __init__(self, like: Iterate, dtype: torch.dtype, ranks: Ranks) -> None:
        memory = min(max(WEIGHTS // like.weight.numel(), FEWEST), MOST)
        self._mixer, self._dtype = Mixer(memory, DAMPING, ranks.first), dtype

    def after(self, point: Iterate, neg_gradient: Tensor, subgradient: Tensor) -> Witness:
        """Take in a point, its pull, and the penalty's subgradient that the pull should equal."""
        own = point.weight, point.bias, neg_gradient
        value = torch.cat([each.flatten().to(self._dtype) for each in own])
        mixed = self._mixer.mix(value, (neg_gradient - subgradient).to(self._dtype)).to(
            neg_gradient.dtype
        )
        weight, bias, neg_gradient = (
            piece.view(each.shape)
            for piece, each in zip(mixed.split([each.numel() for each in own]), own, strict=True)
        )
        return Witness(Iterate(weight[None], bias), neg_gradient)
