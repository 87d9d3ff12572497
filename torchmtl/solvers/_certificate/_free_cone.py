"""Slopes for a penalty that demands W ≥ 0, and lets the weight grow for free in some directions.

The pull along those must not be positive, and no scaling of the slopes makes it so. It is set to 0
where the weight is off its bound or wants to leave it. Near the optimum the rest is negative.
"""

import operator
from functools import reduce

import torch
from torch import Tensor

from torchmtl.regularizers import FreeSpace, ask
from torchmtl.solvers._certificate._feasible_slopes import SlopeProjector
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import DataTerm, Penalty

# Each correction may make the pull positive elsewhere. The last one sets it to 0 everywhere.
ROUNDS = 6


class FreeCone:
    """Those directions, in all parts together.

    Attributes:
        space: Their span. Its vectors are constant on sets of entries, as the mean of tasks is.
    """

    def __init__(self, term: DataTerm, penalty: Penalty, free_space: FreeSpace) -> None:
        self._term, self._free_space, like = term, free_space, term.zeros()
        cones = (ask.shared_cone(group, like) for group in penalty.groups)
        self._cones = {part: cone for part, cone in enumerate(cones) if cone and cone.blocks}
        self.space = reduce(operator.or_, self._cones.values(), FreeSpace())

    def project(self, derivatives: Tensor, parts: Tensor) -> tuple[Tensor, Tensor, bool, FreeSpace]:
        """As `SlopeProjector.project`, and the directions in which the pull is now 0."""
        term, cone, whole = self._term, self.space, self.space | self._free_space
        neg_gradient = cone.project(term.gradient(derivatives)[0].neg_())
        moved = parts[list(self._cones)].sum(0) + neg_gradient / feature_scales(term.squares)
        # The share of each set's entries that stay at their bound.
        held = cone.project((moved <= 0).to(neg_gradient.dtype))
        loose = held < 0.5 / len(neg_gradient)
        for block in self._free_space.blocks:
            loose = loose | block.features
        for remaining in reversed(range(ROUNDS)):
            space = whole.narrowed(self._agreed(loose)) if remaining else whole
            found, neg_gradient, feasible = SlopeProjector(term, space).project(derivatives)
            rising = self._agreed((cone.project(neg_gradient) > 0) & ~loose)
            if not (feasible and rising.any()):
                break
            loose = loose | rising
        return found, neg_gradient, feasible, space

    def _agreed(self, mask: Tensor) -> Tensor:
        return self._term.ranks.first(mask.to(torch.uint8)).bool()
