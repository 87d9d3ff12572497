"""The exact rule under a limit on the number of features.

A dead column proposes −τ times its mean gradient, and takes the place of a live one if that is
longer. With τ of one step it never is, and the columns of the random start stay. With a τ that is
too long, columns change places for ever. So τ starts long, and every exchange shortens it.
"""

import torch
from torch import Tensor

from torchmtl.optim._exact import DECAY, ExactUpdate
from torchmtl.optim._scalars import Scalar, at_least, at_most, choose, read
from torchmtl.regularizers import Regularizer, ask

LONGEST_HORIZON = 3000.0
# Under noise the mean gradient is a small part of a batch's, and τ starts so many times longer.
REACH_UNDER_NOISE = 16.0
# τ halves whenever each place has changed hands this often under noise.
TURNS_PER_HALVING = 4.0
# Without noise there is no luck to wait for, and an exchange counts this many times more.
CLEAR_EXCHANGE = 3.0


def feature_limit(regularizer: Regularizer) -> int | None:
    sizes = (limit.size for limit in ask.limits(regularizer) if limit.of == "features")
    return min(sizes, default=None)


class SwappingUpdate(ExactUpdate):
    """The third of the running statistics counts the columns that have entered."""

    def begin(self, disturbed: bool) -> None:
        super().begin(disturbed)
        self.clear: Scalar = 0.0
        # Between rare proxes every column is alive.
        self.was_live = (self._project(self.start) if self.settings.every > 1 else self.start).any(
            0
        )

    def _statistics(self, movement: Tensor) -> Tensor:
        means = self.state["means"]
        return means.lerp(torch.stack([movement, self.length, means[2]]), 1 - DECAY)

    def _horizon(self, means: Scalar, size: Scalar) -> Scalar:
        taken, residual, entered = means
        k = feature_limit(self.regularizer) or 1
        explained = size / (residual + size)
        # Clear of noise is what S explains, or what keeps to the line of the last step.
        self.clear = at_least(read(self.along) / at_least(read(self.length), self.tiny), explained)
        # Here a dead column whose gradient is all clear proposes about as much as a live one.
        reach = abs(self.norm) * (len(self.was_live) / k) ** 0.5
        reach = reach * (1 + (REACH_UNDER_NOISE - 1) * (1 - self.clear) ** 4)
        even = reach * (1 - explained) / at_least(taken, self.tiny)
        horizon = at_most(even, LONGEST_HORIZON) * 0.5 ** (entered / (TURNS_PER_HALVING * k))
        return at_least(horizon, float(self.settings.every))

    def _shrink(self, moved: Tensor, step: Scalar, where: Scalar) -> None:
        super()._shrink(moved, step, where)
        entered = (self.whole(self.parameter).any(0) > self.was_live).sum(dtype=moved.dtype)
        counted = read(entered) * (1 + CLEAR_EXCHANGE * self.clear**2)
        self.state["means"][2].add_(choose(where, counted, 0))
