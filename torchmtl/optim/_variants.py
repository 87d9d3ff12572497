"""The exact rule's variants, for L-BFGS and for non-convex regularizers, and the choice of one."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.optim import Optimizer

from torchmtl._numerics import divide_or_zero
from torchmtl._sharding import gather
from torchmtl.optim import _inner
from torchmtl.optim._exact import DECAY, ExactUpdate
from torchmtl.optim._scalars import Scalar, at_least, at_most, choose, read
from torchmtl.optim._targets import ParameterTarget
from torchmtl.optim._update import PlainUpdate, Settings, Update, as_matrix, from_matrix
from torchmtl.regularizers import Regularizer, ask

# The default horizon under L-BFGS.
DAMPED_HORIZON = 3.0
# Under a limit on the features, the horizon starts at no more than this.
LONGEST_SWAP_HORIZON = 3000.0
# Under noise the mean gradient is a small part of a batch's, so τ starts this many times longer.
NOISY_START = 16.0
# Under noise τ halves whenever each of the k features has been swapped this often.
SWAPS_PER_HALVING = 4.0
# Without noise a second try would choose alike, so a swap counts this many times more.
NOISELESS_SWAP = 3.0
# A write is small if it leaves the inactive entries below this share of the active ones' size.
SMALL_WRITE = 0.25


def make_update(optimizer: Optimizer, target: ParameterTarget, settings: Settings) -> Update | None:
    """The update that suits the rule, the optimizer and the regularizer. None if that is 0."""
    regularizer = target.regularizer
    if not (terms := ask.terms(regularizer)):
        return None
    rule: type[Update] = ExactUpdate
    if settings.rule == "plain":
        rule = PlainUpdate
    elif _inner.minimises_within_a_step(optimizer):
        rule = DampedUpdate
    elif not regularizer.convex and any(limit.of != "rank" for limit in ask.limits(regularizer)):
        rule = SwappingUpdate
    elif not regularizer.convex and "low_rank" not in ask.structure(regularizer):
        rule = MajorizedUpdate
    return rule(optimizer, target, terms, settings)


class DampedUpdate(ExactUpdate):
    """For L-BFGS, which minimises its closure over many iterations within one step.

    loss + ⟨S, W⟩ may have no minimum, or a distant one. So the closure also gets ‖W − W₀‖²/2τ, with
    W₀ the weight where the step began. That term has no gradient at W₀ and leaves the fixed points
    alone. It turns the rule into ADMM, for which a good τ is the inverse of the loss's curvature.
    The running means are of ‖W − W₀‖ and ‖g − g₀‖, whose ratio estimates that.
    """

    def begin(self, changed: bool) -> None:
        super().begin(changed)
        assert self.parameter.grad is not None
        self.first_gradient = as_matrix(self.parameter.grad).clone()
        # With no curvature seen yet, let the step go about as far as the weight is long.
        length = vector_norm(self.start)
        residual = vector_norm(self.first_gradient + self.signed_multiple * self.subgradient)
        guess = (1 - DECAY) * torch.stack([torch.where(length > 0, length, 1), residual])
        means = self.state["means"][:2]
        self.means = torch.where(means.all(), means, guess)
        movement, change = self.means.unbind()
        self.damping = divide_or_zero(change, (self.settings.horizon or DAMPED_HORIZON) * movement)

    def gradient(self, gradient: Tensor) -> Tensor:
        g, offset = as_matrix(gradient), as_matrix(self.parameter) - self.start
        self.secant = torch.stack([vector_norm(offset), torch.dist(g, self.first_gradient)])
        damped = g + self.signed_multiple * self.subgradient + self.damping * offset
        return from_matrix(damped, gradient)

    def added_loss(self) -> Tensor:
        distance = torch.dist(as_matrix(self.parameter), self.start)
        return super().added_loss() + self.damping / 2 * distance.square()

    def _measure(self, movement: Tensor) -> tuple[Scalar, dict[str, Tensor]]:
        means = torch.cat([self.means.lerp(self.secant, 1 - DECAY), self.zeros(1)])
        return read(self.settings.every / self.damping), {"means": means}


class MajorizedUpdate(ExactUpdate):
    """For a penalty that is not convex but has a convex majorizer, as MCP does.

    Its own prox bears only a short τ, under which noise keeps every feature alive. So each step is
    taken under the convex penalty that touches it at the current weight. Both have the same
    subgradients there, and so the same fixed points.
    """

    def needs_count(self) -> bool:
        return super().needs_count() or self.settings.horizon is None

    def begin(self, changed: bool) -> None:
        super().begin(changed)
        self.terms = tuple(term if term.convex else self._majorizer(term) for term in self.terms)

    def _majorizer(self, term: Regularizer) -> Regularizer:
        bound = ask.majorize(term, self.start)
        return bound if bound is not None and len(ask.terms(bound)) == 1 else term


class SwappingUpdate(ExactUpdate):
    """For a limit of k features, where the prox is hard thresholding.

    An inactive column proposes −τ times its mean gradient, and replaces an active one if that is
    longer. With τ of one step it never is, and the columns of the random start stay. With a τ that
    is too long, columns are swapped for ever. So τ starts long, and every swap shortens it.

    The last of the three running means is replaced by the count of swaps. Under a limit for each
    output, single entries take the part of the columns.
    """

    def begin(self, changed: bool) -> None:
        sizes = {limit.of: limit.size for limit in ask.limits(self.regularizer)}
        self.by_entry = "per_output" in sizes
        k = len(self.parameter) * sizes["per_output"] if self.by_entry else sizes["features"]
        self.k = max(k, 1)
        self.final_count = self.k * SWAPS_PER_HALVING * math.log2(LONGEST_SWAP_HORIZON)
        if changed:
            # Version 1.0 made no search. In the count's place it kept a part of the second mean.
            _, residual, count = self.state["means"]
            is_former = self.state["signature"].isinf() & (count > 0) & (count < 1.01 * residual)
            count.masked_fill_(is_former, self.final_count)
        super().begin(changed)
        self.signal: Scalar = 0.0
        # In the steps between two proxes every column is non-zero.
        sparse = self._project(self.start) if self.settings.every > 1 else self.start
        self.was_active = self._active(sparse)

    def _active(self, weight: Tensor) -> Tensor:
        return weight != 0 if self.by_entry else weight.any(0)

    def _signature(self, weight: Tensor) -> Tensor:
        """It is negative, so that a later step knows that the means hold a count."""
        return -super()._signature(weight)

    def _carried_means(self, rewritten: Tensor, was_feasible: Tensor, feasible: Tensor) -> Tensor:
        """Only a new dense weight starts a search. A swap would wreck a trained one."""
        means, signature, trained = self.state["means"], self.state["signature"], was_feasible
        for history in (means, *_inner.momenta(self.optimizer, self.parameter)):
            # Means or momentum without a signature come from steps that had no regularizer.
            trained = trained | (signature == 0) & gather(history).any()
        count = torch.where(signature < 0, means[2], self.final_count)
        # After a small write the search stays where it was. A random weight has one size all over.
        active, weight = feasible != 0, as_matrix(self.parameter)
        dropped = torch.dist(weight, feasible) / (~active).sum().sqrt()
        kept = vector_norm(feasible) / active.sum().sqrt()
        is_small = (signature != 0) & ~was_feasible & (dropped < SMALL_WRITE * kept)
        count = torch.where(rewritten & ~is_small, self.final_count * trained, count)
        return torch.cat([means[:2], count[None]])

    def _new_means(self, movement: Tensor) -> Tensor:
        means = self.state["means"]
        return means.lerp(torch.stack([movement, self.residual, means[2]]), 1 - DECAY)

    def _horizon(self, means: Scalar, size: Scalar) -> Scalar:
        movement, residual, swaps = means
        explained = size / (residual + size)
        # The signal is the share of the gradient that S explains or that is parallel to the last.
        parallel = read(self.parallel) / at_least(read(self.residual), self.tiny)
        self.signal = at_least(parallel, explained)
        # Over this distance, an inactive column with a noiseless gradient rivals an active one.
        distance = abs(self.norm) * (self.was_active.numel() / self.k) ** 0.5
        distance = distance * (1 + (NOISY_START - 1) * (1 - self.signal) ** 4)
        first = distance * (1 - explained) / at_least(movement, self.tiny)
        halvings = swaps / (SWAPS_PER_HALVING * self.k)
        horizon = at_most(first, LONGEST_SWAP_HORIZON) * 0.5**halvings
        return at_least(horizon, float(self.settings.every))

    def _apply_prox(self, moved: Tensor, step: Scalar, where: Scalar) -> None:
        super()._apply_prox(moved, step, where)
        entered = self._active(as_matrix(self.parameter)) > self.was_active
        swaps = read(entered.sum(dtype=moved.dtype)) * (1 + NOISELESS_SWAP * self.signal**2)
        self.state["means"][2].add_(choose(where, swaps, 0))
