"""The exact rule under a limit on the number of features.

A dead column proposes −τ times its mean gradient, and takes the place of a live one if that is
longer. With τ of one step it never is, and the columns of the random start stay. With a τ that is
too long, columns change places for ever. So τ starts long, and every exchange shortens it.
"""

import math

import torch
from torch import Tensor

from torchmtl._sharding import gather
from torchmtl.optim._exact import DECAY, ExactUpdate
from torchmtl.optim._scalars import Scalar, at_least, at_most, choose, read
from torchmtl.regularizers import Regularizer, ask

LONGEST_HORIZON = 3000.0
# Under noise the mean gradient is a small part of a batch's, and τ starts so many times longer.
REACH_UNDER_NOISE = 16.0
# τ halves whenever each place has changed hands this often under noise.
TURNS_PER_HALVING = 4.0
# Without noise a second try would choose alike, so an exchange counts this many times more.
NOISELESS_EXCHANGE = 3.0


def limits_features(regularizer: Regularizer) -> bool:
    return any(limit.of != "rank" for limit in ask.limits(regularizer))


class SwappingUpdate(ExactUpdate):
    """The third of the running statistics counts the columns that have entered.

    Under a limit for each output, single entries take the part of the columns.
    """

    def begin(self, changed: bool) -> None:
        sizes = {limit.of: limit.size for limit in ask.limits(self.regularizer)}
        self.by_entry = "per_output" in sizes
        places = len(self.parameter) * sizes["per_output"] if self.by_entry else sizes["features"]
        self.places = max(places, 1)
        super().begin(changed)
        self.signal: Scalar = 0.0
        # Between rare proxes every column is alive.
        self.was_live = self._live(
            self._project(self.start) if self.settings.every > 1 else self.start
        )

    def _live(self, weight: Tensor) -> Tensor:
        return weight != 0 if self.by_entry else weight.any(0)

    def _signature(self, weight: Tensor) -> Tensor:
        """It is negative, so that a later step knows that the statistics hold a count."""
        return -super()._signature(weight)

    def _carried_means(self, rewritten: Tensor, was_feasible: Tensor) -> Tensor:
        """Only a new dense weight starts a search. An exchange would wreck a trained one."""
        means, ended = (
            self.state["means"],
            self.places * TURNS_PER_HALVING * math.log2(LONGEST_HORIZON),
        )
        former, trained = self.state["signature"], was_feasible
        for momentum in self.momenta:  # The run had no regularizer so far.
            trained = trained | (former == 0) & gather(momentum).any()
        count = means[2].where(former < 0, ended).where(~rewritten, ended * trained)
        return torch.cat([means[:2], count[None]])

    def _statistics(self, movement: Tensor) -> Tensor:
        means = self.state["means"]
        return means.lerp(torch.stack([movement, self.length, means[2]]), 1 - DECAY)

    def _horizon(self, means: Scalar, size: Scalar) -> Scalar:
        taken, residual, entered = means
        k = self.places
        explained = size / (residual + size)
        # The signal is the share of the gradient that S explains or that is parallel to the last.
        self.signal = at_least(read(self.along) / at_least(read(self.length), self.tiny), explained)
        # Here a dead column whose gradient is all signal proposes about as much as a live one.
        reach = abs(self.norm) * (self.was_live.numel() / k) ** 0.5
        reach = reach * (1 + (REACH_UNDER_NOISE - 1) * (1 - self.signal) ** 4)
        even = reach * (1 - explained) / at_least(taken, self.tiny)
        horizon = at_most(even, LONGEST_HORIZON) * 0.5 ** (entered / (TURNS_PER_HALVING * k))
        return at_least(horizon, float(self.settings.every))

    def _shrink(self, moved: Tensor, step: Scalar, where: Scalar) -> None:
        super()._shrink(moved, step, where)
        entered = (self._live(self.whole(self.parameter)) > self.was_live).sum(dtype=moved.dtype)
        counted = read(entered) * (1 + NOISELESS_EXCHANGE * self.signal**2)
        self.state["means"][2].add_(choose(where, counted, 0))
