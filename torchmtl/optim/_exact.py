"""The rule whose fixed points minimise loss + R, whatever the inner optimizer.

With S the current subgradient of R, the inner optimizer steps on g + S, from W to W̃. Then

    V = W̃ + τS,    W ← prox(V, τ),    S ← (V − W)/τ.

At a fixed point g + S = 0 and S ∈ ∂R(W), for any τ > 0. So τ is free to serve speed and noise.
The state holds S for R at full strength: under a warm-up's multiple c, the subgradient is c·S.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmtl._sharding import gather, scatter
from torchmtl.optim._scalars import Scalar, add_times, at_least, at_most, choose, read
from torchmtl.optim._update import Update
from torchmtl.regularizers import ask, sweep

DECAY = 0.9
SHORTEST_HORIZON = 3.0
LONGEST_HORIZON = 100.0
HORIZON_PER_NOISE = 100.0
HORIZON_PER_STEP = 0.2
NONCONVEX_HORIZON = 1.0


class ExactUpdate(Update):
    """One step of the rule. An accelerator is never read: there, choices are made by masks."""

    def fill_state(self) -> None:
        state = self.state
        if "subgradients" not in state or len(state["subgradients"]) != len(self.terms):
            state["subgradients"] = self.zeros(len(self.terms), *self.parameter.shape)
            # The last g + S at unit length.
            state["direction"] = self.zeros(*self.parameter.shape)
            # Running means of ‖W̃ − W‖, of ‖g + S‖, and of its length along the last direction.
            state["means"] = self.zeros(3)
            # By these two a later step can tell whether S still belongs to its W and its R.
            state["weight_norm"] = self.zeros()
            state["signature"] = self.zeros()

    def begin(self, disturbed: bool) -> None:
        if disturbed and not self.paused and self.multiple > 0:
            self._realign()
        subgradients = self.state["subgradients"]
        self.tiny = torch.finfo(subgradients.dtype).tiny ** 0.5
        self.subgradient = subgradients[0] if len(self.terms) == 1 else subgradients.sum(0)
        self.pull = -self.multiple if self.group.get("maximize") else self.multiple
        self.start = gather(self.parameter).clone()
        self.direction: Tensor | None = None

    def gradient(self, gradient: Tensor) -> Tensor:
        residual = torch.add(gather(gradient), self.subgradient, alpha=self.pull)
        # Measured now: an optimizer may write to its gradient, as SGD with Nesterov momentum does.
        if self.direction is None:
            self.length = vector_norm(residual)
            self.along = torch.dot(residual.flatten(), self.state["direction"].flatten()).abs_()
            self.direction = residual / at_least(read(self.length), self.tiny)
        return scatter(residual, gradient)

    def added_loss(self) -> Tensor:
        return self.pull * (self.subgradient * (gather(self.parameter) - self.start)).sum()

    def finish(self) -> None:
        moved = gather(self.parameter)
        movement = vector_norm(self.start.sub_(moved))
        step, learnt = self._measure(movement)
        # A step that went nowhere says nothing about τ, and must change nothing.
        live = (read(movement) > 0) & (read(learnt["means"])[1] > self.tiny)
        if self.prox_is_due and live is not False:
            step = choose(live, step * self.multiple, 1)
            weight, learnt["subgradients"] = self._prox(moved, step)
            self.write(choose(live, weight, moved))
        self._store(learnt, where=live)
        vector_norm(gather(self.parameter), out=self.state["weight_norm"])

    def _measure(self, movement: Tensor) -> tuple[Scalar, dict[str, Tensor]]:
        """τ, which is the step really taken times the horizon, and the new running statistics."""
        assert self.direction is not None
        state = self.state
        means = state["means"].lerp(torch.stack([movement, self.length, self.along]), 1 - DECAY)
        taken, residual, steady = read(means)
        size = read(vector_norm(self.subgradient)) * self.multiple + self.tiny
        step = self._horizon(residual - steady, size) * taken / at_least(residual, self.tiny)
        # Where τS is lost in the rounding of W, V − W would leave nothing of S.
        least = _resolution(means) * read(state["weight_norm"]) / (size + residual)
        return at_least(step, least), {"means": means, "direction": self.direction}

    def _horizon(self, noise: Scalar, size: Scalar) -> Scalar:
        """The number of steps over which S averages the gradient.

        A long horizon keeps noise from waking dead features, but slows the live ones. So it is just
        long enough to bring the noise well below the size of S. Noise is the part of g + S that
        does not keep to the line of the last: a descent and an oscillation both do.
        """
        between = self.settings.every - 1
        if self.settings.horizon is not None:
            return self.settings.horizon + between
        if not self.regularizer.convex:
            # With a long τ such a prox leaps from one local minimum to another.
            return NONCONVEX_HORIZON + between
        longest = min(SHORTEST_HORIZON + HORIZON_PER_STEP * self.state["step"], LONGEST_HORIZON)
        share = noise / size
        wanted = HORIZON_PER_NOISE * share * share
        return at_most(at_least(wanted, SHORTEST_HORIZON + between), longest + between)

    def _store(self, values: dict[str, Tensor], where: Scalar) -> None:
        if isinstance(where, Tensor):
            for name, value in values.items():
                torch.where(where, value, self.state[name], out=self.state[name])
        elif where:
            self.state.update(values)

    def _prox(self, weight: Tensor, step: Scalar) -> tuple[Tensor, Tensor]:
        """The new W and each term's new S. A sum takes one pass, warm-started by the last."""
        subgradients = self.state["subgradients"]
        if len(self.terms) == 1:
            v = add_times(weight, subgradients[0], step)
            weight = ask.prox_at(self.terms[0], step)(v)
            return weight, (v - weight).div_(step)[None]
        v = add_times(weight, subgradients.sum(0), step)
        weight, each = sweep(self.terms, v, step, list(subgradients))
        return weight, torch.stack(list(each))

    def _realign(self) -> None:
        """If W or R is new, make W feasible, and move S to the nearest subgradient at W.

        Otherwise the next prox would throw W by τ times the error in S, and a trained head, whose
        small gradients make τ long, would be wiped out.
        """
        assert self.parameter.grad is not None
        state, weight = self.state, gather(self.parameter)
        norm, signature = vector_norm(weight), self.regularizer(torch.ones_like(weight))
        is_new = (norm != state["weight_norm"]) | (signature != state["signature"])
        is_new &= gather(self.parameter.grad).any()
        if torch.is_tensor(rate := self.group.get("lr")):
            is_new &= rate.reshape(()) != 0
        feasible = weight
        for term in self.terms:
            feasible = term.prox(feasible, 0.0)
        # A prox with a short step finds that subgradient. How short depends on the size of S,
        # which each round estimates for the next.
        step = torch.where(norm > 0, norm, 1)
        for _ in range(4):
            _, subgradients = self._prox(feasible, step)
            shorter = _resolution(self.parameter) * norm / vector_norm(subgradients.sum(0))
            step = torch.where((shorter > 0) & (shorter < step), shorter, step)
        self.write(torch.where(is_new, feasible, weight))
        found = {"subgradients": subgradients, "weight_norm": norm, "signature": signature}
        self._store(found, where=is_new)


def _resolution(tensor: Tensor) -> float:
    """A relative change that keeps half of the digits of the tensor's dtype."""
    return torch.finfo(tensor.dtype).eps ** 0.5
