"""The rule whose fixed points minimise loss + R, whatever the inner optimizer.

With S the current subgradient of R, the inner optimizer steps on g + S, from W to W̃. Then

    V = W̃ + τS,    W ← prox(V, τ),    S ← (V − W)/τ.

At a fixed point g + S = 0 and S ∈ ∂R(W), for any τ > 0. So τ is free to serve speed and noise.
The state holds S for R at full strength: under a warm-up's multiple c, the subgradient is c·S.
"""

from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmtl._numerics import divide_or_zero
from torchmtl.optim._scalars import (
    Scalar,
    add_times,
    at_least,
    at_most,
    both,
    choose,
    copysign,
    is_free_to_read,
    read,
    times,
)
from torchmtl.optim._update import Update, as_matrix, from_matrix
from torchmtl.regularizers import ask, sweep

# The running means keep this share of their last value.
DECAY = 0.9
# The horizon of a dense start grows with the noise and with the steps taken, within these bounds.
SHORTEST_HORIZON = 3.0
LONGEST_HORIZON = 100.0
HORIZON_PER_NOISE = 100.0
HORIZON_PER_STEP = 0.2
NONCONVEX_HORIZON = 1.0
# A weight that starts with its zeros or its rank may have a longer horizon, against noise.
STRUCTURED_HORIZON_PER_NOISE = 40.0
LONGEST_STRUCTURED_HORIZON = 5000.0
# A weight has structure if the prox takes more than this share off the length of a small change.
STRUCTURE = 0.03
# The entries of the signature's test matrix are squares modulo this prime, which look random.
PRIME = 10007


class ExactUpdate(Update):
    """One step of the rule. An accelerator is never read: there, choices are made by masks."""

    def needs_count(self) -> bool:
        return super().needs_count() or (self.settings.horizon is None and self._allows_long_step())

    def _allows_long_step(self) -> bool:
        """Whether τ may be long. An ℓ2,1 norm needs that for its zeros, also beside `MaxRank`."""
        if all(term.convex for term in self.terms):
            return True
        limits = [limit.of for limit in ask.limits(self.regularizer)]
        return limits == ["rank"] and ask.column_norms(self.terms[0]) is not None

    def fill_state(self) -> None:
        state, shape = self.state, self.parameter.shape[:2]
        if "subgradients" not in state or len(state["subgradients"]) != len(self.terms):
            state["subgradients"] = self.zeros(len(self.terms), *shape)
            # The last g + S at unit length.
            state["direction"] = self.zeros(*shape)
            # Running means of ‖W̃ − W‖, of ‖g + S‖, and of its length along the last direction.
            state["means"] = self.zeros(3)
            # By these two a later step can tell whether S still belongs to its W and its R. The
            # norm is negative if W came with its structure: with an entry of its own for that,
            # torch.distributed.checkpoint could not load the checkpoints that lack it.
            state["weight_norm"] = self.zeros()
            state["signature"] = self.zeros()
        if "overlap" not in state:
            # ⟨S, W⟩, which shows a write that keeps the norm. It is not saved, for the same reason.
            state["overlap"] = self.zeros().fill_(torch.nan)

    def begin(self, changed: bool) -> None:
        if not changed and is_free_to_read(self.parameter):  # No counter sees a write to `.data`.
            changed = self._is_rewritten(as_matrix(self.parameter))
        if changed and self.penalised and not self.paused:
            self._realign()
        subgradients = self.state["subgradients"]
        self.tiny = torch.finfo(subgradients.dtype).tiny ** 0.5
        self.subgradient = subgradients[0] if len(self.terms) == 1 else subgradients.sum(0)
        self.signed_multiple = -self.multiple if self.group.get("maximize") else self.multiple
        self.start = as_matrix(self.parameter).clone()
        self.norm = read(self.state["weight_norm"])
        self.direction: Tensor | None = None

    def gradient(self, gradient: Tensor) -> Tensor:
        # The subgradient is dense, whatever the gradient is.
        dense = gradient.to_dense() if gradient.is_sparse else gradient
        total = add_times(as_matrix(dense), self.subgradient, self.signed_multiple)
        # Measured now: an optimizer may write to its gradient, as SGD with Nesterov momentum does.
        if self.direction is None:
            self.residual = vector_norm(total)
            self.parallel = torch.dot(total.flatten(), self.state["direction"].flatten()).abs_()
            self.direction = total / at_least(read(self.residual), self.tiny)
        return from_matrix(total, dense if self.master is None else self.master.weight)

    def added_loss(self) -> Tensor:
        offset = as_matrix(self.parameter) - self.start
        return self.signed_multiple * (self.subgradient * offset).sum()

    def finish(self) -> None:
        moved = as_matrix(self.stepped)
        movement = vector_norm(self.start.sub_(moved))
        step, statistics = self._measure(movement)
        # A step that went nowhere says nothing about τ, and must change nothing.
        has_moved = at_most(read(movement), read(statistics["means"])[1]) > self.tiny
        self._store(statistics, where=has_moved)
        if self.prox_is_due is not False and has_moved is not False:
            self._apply_prox(moved, times(step, self.multiple), both(has_moved, self.prox_is_due))
        weight, norm = as_matrix(self.parameter), self.state["weight_norm"]
        torch.copysign(vector_norm(weight), norm, out=norm)
        self.state["overlap"].copy_(self._overlap(weight))

    def _apply_prox(self, moved: Tensor, step: Scalar, where: Scalar) -> None:
        weight, subgradients = self._prox(moved, step)
        self.write(choose(where, weight, moved))
        self._store({"subgradients": subgradients}, where)

    def _measure(self, movement: Tensor) -> tuple[Scalar, dict[str, Tensor]]:
        """τ, which is the step really taken times the horizon, and the new running statistics."""
        assert self.direction is not None
        means = self._new_means(movement)
        mean_movement, mean_residual, _ = numbers = read(means)
        size = times(read(vector_norm(self.subgradient)), self.multiple) + self.tiny  # ‖c·S‖
        if self.settings.horizon is None:
            horizon = self._horizon(numbers, size)
        else:
            horizon = self.settings.horizon + self.settings.every - 1
        step = horizon * mean_movement / at_least(mean_residual, self.tiny)
        # Where τS is lost in the rounding of W, V − W would leave nothing of S.
        least = _resolution(means) * abs(self.norm) / (size + mean_residual)
        return at_least(step, least), {"means": means, "direction": self.direction}

    def _new_means(self, movement: Tensor) -> Tensor:
        latest = torch.stack([movement, self.residual, self.parallel])
        return self.state["means"].lerp(latest, 1 - DECAY)

    def _horizon(self, means: Scalar, size: Scalar) -> Scalar:
        """The number of steps over which S averages the gradient.

        A long horizon keeps noise from activating features, but slows the active ones. So it is
        just long enough to bring the noise well below the size of S. Noise is the part of g + S
        that is not parallel to the last one, as a descent and an oscillation are. A random start
        has far to go, so its horizon grows slowly. A start with structure gets a long one at once.
        """
        between = self.settings.every - 1
        if not self._allows_long_step():
            # With a long τ such a prox leaps from one local minimum to another.
            return NONCONVEX_HORIZON + between
        share = (means[1] - means[2]) / size
        noise = share * share
        longest = at_most(SHORTEST_HORIZON + HORIZON_PER_STEP * self.state["step"], LONGEST_HORIZON)
        # This is negative, and so of no effect, unless the weight is structured.
        structured = -STRUCTURED_HORIZON_PER_NOISE * copysign(noise, self.norm)
        longest = at_most(at_least(structured, longest), LONGEST_STRUCTURED_HORIZON)
        wanted = at_least(HORIZON_PER_NOISE * noise, SHORTEST_HORIZON + between)
        return at_most(wanted, longest + between if between else longest)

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
        state, weight = self.state, as_matrix(self.parameter)
        gradient = as_matrix(self.parameter.grad.to_dense())
        norm, signature, known = vector_norm(weight), self._signature(weight), state["signature"]
        rewritten = torch.as_tensor(self._is_rewritten(weight), device=weight.device)
        # Another build of torch may round the same values otherwise.
        close = partial(torch.isclose, known, rtol=16 * torch.finfo(weight.dtype).eps, atol=0)
        # Up to version 1.1, the signature was R at a matrix of ones.
        former = self.regularizer(torch.ones_like(weight)).to(known.dtype)
        same = close(signature) | (close(former) & (known != 0))
        self._store({"signature": signature}, where=same)
        # Checkpointing tools take a first step with no gradient, just to create the state.
        is_new = (rewritten | ~same) & (gradient.any() | (state["means"][1] > 0))
        if torch.is_tensor(rate := self.group.get("lr")):
            is_new &= rate.reshape(()) != 0
        if read(is_new) is False:
            return
        feasible = self._project(weight)
        # A prox with a short step finds that subgradient. How short depends on the size of S,
        # which each round estimates for the next.
        step = torch.where(norm > 0, norm, 1)
        for _ in range(4):
            _, subgradients = self._prox(feasible, step)
            shorter = _resolution(self.parameter) * norm / vector_norm(subgradients.sum(0))
            step = torch.where((shorter > 0) & (shorter < step), shorter, step)
        was_feasible = torch.dist(feasible, weight) < _resolution(self.parameter) * norm
        means = self._carried_means(rewritten, was_feasible, feasible)
        self._store({"subgradients": subgradients, "signature": signature, "means": means}, is_new)
        # Structure that the projection has only just made does not count.
        structured = was_feasible & self._has_structure(feasible, gradient)
        structured = torch.where(rewritten, structured, state["weight_norm"] < 0)
        self._store({"weight_norm": torch.where(structured, -norm, norm)}, where=is_new)
        self.write(torch.where(is_new, feasible, weight))

    def _signature(self, weight: Tensor) -> Tensor:
        """A positive number that differs between regularizers, and is the same in every process.

        It is read off a fixed matrix that is large and has no structure: a constraint shows in the
        length of its projection, and a penalty in its value.
        """
        index = torch.arange(1, 1 + weight.numel(), device=weight.device) * 7919 % PRIME
        matrix = ((index * index % PRIME).to(weight.dtype) / 50 - 100).view(weight.shape)
        signature = weight.new_ones(())
        for term in self.terms:
            projected = term.prox(matrix, 0.0)
            value = term(projected).nan_to_num(0, 0, 0).abs()
            factor = (1 + projected.norm()) * value.where(value > 0, 1)
            signature = signature * factor ** (1 / len(self.terms))
        return signature

    def _is_rewritten(self, weight: Tensor) -> Scalar:
        """Whether W has another norm, or another angle to S, than the last step left."""
        state = self.state
        norm, size = abs(read(state["weight_norm"])), read(vector_norm(state["subgradients"]))
        stretch = abs(read(vector_norm(weight)) - norm)
        turn = abs(read(self._overlap(weight)) - read(state["overlap"]))
        slack = 4 * torch.finfo(weight.dtype).eps
        return (stretch > slack * norm) | (turn > _resolution(weight) * size * norm)

    def _overlap(self, weight: Tensor) -> Tensor:
        return (self.state["subgradients"] * weight).sum()

    def _carried_means(self, rewritten: Tensor, was_feasible: Tensor, feasible: Tensor) -> Tensor:
        """The running means for a new W or R. Another rule may have kept a count in the last."""
        means = self.state["means"]
        return torch.cat([means[:2], means[2:].minimum(means[1])])

    def _project(self, weight: Tensor) -> Tensor:
        for term in self.terms:
            weight = term.prox(weight, 0.0)
        return weight

    def _has_structure(self, weight: Tensor, gradient: Tensor) -> Tensor:
        """Whether R is non-smooth at W, as at zeros or a low rank. There a prox undoes changes."""
        short = _resolution(weight) * vector_norm(weight)
        step = divide_or_zero(short, vector_norm(self.state["subgradients"].sum(0)))
        changed = self._project(weight - gradient * divide_or_zero(short / 10, gradient.norm()))
        before, after = (self._prox(each, step)[0] for each in (weight, changed))
        return torch.dist(before, after) < (1 - STRUCTURE) * torch.dist(weight, changed)


def _resolution(tensor: Tensor) -> float:
    """A relative change that keeps half of the digits of the tensor's dtype."""
    return torch.finfo(tensor.dtype).eps ** 0.5
