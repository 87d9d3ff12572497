"""The exact rule for L-BFGS, which minimises its closure many times over within one step.

loss + ⟨S, W⟩ may have no minimum, or a distant one. So the closure also gets ‖W − W₀‖²/2τ, with W₀
the weight where the step began. That term has no gradient at W₀ and leaves the fixed points alone.
It turns the rule into ADMM, for which a good τ is the inverse of the loss's curvature.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.optim import LBFGS, Optimizer

from torchmtl._numerics import divide_or_zero
from torchmtl.optim._exact import DECAY, ExactUpdate
from torchmtl.optim._scalars import Scalar, read

HORIZON = 3.0


def minimises_within_a_step(optimizer: Optimizer) -> bool:
    group = optimizer.param_groups[0]
    return isinstance(optimizer, LBFGS) and (
        group["max_iter"] > 1 or group["line_search_fn"] is not None
    )


class DampedUpdate(ExactUpdate):
    """The running means are of ‖W − W₀‖ and ‖g − g₀‖: their ratio is an inverse curvature."""

    def begin(self, changed: bool) -> None:
        super().begin(changed)
        assert self.parameter.grad is not None
        self.first_gradient = self.whole(self.parameter.grad).clone()
        # With no curvature seen yet, let the step go about as far as the weight is long.
        length = vector_norm(self.start)
        residual = vector_norm(self.first_gradient + self.signed_multiple * self.subgradient)
        guess = (1 - DECAY) * torch.stack([torch.where(length > 0, length, 1), residual])
        means = self.state["means"][:2]
        self.means = torch.where(means.all(), means, guess)
        movement, change = self.means.unbind()
        self.damping = divide_or_zero(change, (self.settings.horizon or HORIZON) * movement)

    def gradient(self, gradient: Tensor) -> Tensor:
        whole, offset = self.whole(gradient), self.whole(self.parameter) - self.start
        self.secant = torch.stack([vector_norm(offset), torch.dist(whole, self.first_gradient)])
        return self.share(
            whole + self.signed_multiple * self.subgradient + self.damping * offset, gradient
        )

    def added_loss(self) -> Tensor:
        distance = torch.dist(self.whole(self.parameter), self.start)
        return super().added_loss() + self.damping / 2 * distance.square()

    def _measure(self, movement: Tensor) -> tuple[Scalar, dict[str, Tensor]]:
        means = torch.cat([self.means.lerp(self.secant, 1 - DECAY), self.zeros(1)])
        return read(self.settings.every / self.damping), {"means": means}
