"""One proximal gradient engine for FISTA, ISTA and SpaRSA, on the primal or on the dual.

Every decision is a `torch.where`, so nothing is read back: a trial step that fails its test is
dropped, and counts as an iteration.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.data import Ranks
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._iterative import Run

SUFFICIENT_DECREASE = 1e-4
# The curvature stays within this factor of its first value, so that no step overflows.
RANGE = 1e15


class Point(NamedTuple):
    """A variable x with its image Ax, and the value and the derivative of f there."""

    x: Tensor
    image: Tensor
    value: Tensor
    derivatives: Tensor


class Composite(ABC):
    """Minimise f(Ax) + g(x), where f is convex and smooth, and g has a prox."""

    ranks: Ranks

    @abstractmethod
    def at(self, x: Tensor, image: Tensor) -> Point:
        """The point of a variable whose image is known."""

    @abstractmethod
    def step(self, point: Point, curvature: Tensor) -> Point:
        """The proximal gradient step of length 1 / curvature."""

    @abstractmethod
    def rough(self, point: Point) -> Tensor:
        """g(x)."""

    @abstractmethod
    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """The inner product of two variables."""

    @abstractmethod
    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        """The inner product of two images."""

    @abstractmethod
    def iterate(self, point: Point, n_iter: int) -> Iterate:
        """The model that a point stands for."""


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How the engine steps.

    Attributes:
        step: "backtracking" keeps f below its quadratic model. "lipschitz" trusts the first
            curvature. "bb" takes the last secant's, and keeps the objective below its recent high.
        momentum: Whether to step from a point ahead, as Nesterov does.
        restart: Whether to drop the momentum when it points uphill.
        growth: The curvature's factor after a step that was dropped.
        decay: Its factor after a backtracking step that was taken.
        window: How many objectives count as recent.
    """

    step: Literal["backtracking", "lipschitz", "bb"] = "backtracking"
    momentum: bool = False
    restart: bool = True
    growth: float = 2.0
    decay: float = 0.95
    window: int = 10


class Descent(Run):
    """Proximal gradient steps on a composite.

    Attributes:
        point: The last point that was accepted.
        curvature: The inverse length of the next step.
    """

    def __init__(
        self, composite: Composite, point: Point, curvature: Tensor, scheme: Scheme
    ) -> None:
        self._composite, self._scheme = composite, scheme
        self.point = self._ahead = point
        self.curvature = curvature
        self._limits = curvature / RANGE, curvature * RANGE
        self._momentum = torch.ones_like(curvature)
        if scheme.step == "bb":
            self._recent = (point.value + composite.rough(point)).expand(scheme.window)

    def iterate(self, n_iter: int) -> Iterate:
        return self._composite.iterate(self.point, n_iter)

    def advance(self) -> None:
        composite, scheme, before = self._composite, self._scheme, self._ahead
        trial = composite.step(before, self.curvature)
        if scheme.step == "lipschitz":
            self._move(trial, torch.ones_like(self.curvature, dtype=torch.bool))
            return

        change = trial.x - before.x
        allowed = self.curvature * composite.inner(change, change) / 2
        accepted = self._excess(before, trial) <= allowed
        if scheme.step == "bb":
            objective = trial.value + composite.rough(trial)
            lower = objective <= self._recent.amax() - SUFFICIENT_DECREASE * allowed
            # Without momentum the model's test proves a decrease, even one lost in rounding.
            accepted = lower | (accepted & (self._momentum == 1))
        accepted = composite.ranks.first(accepted.to(allowed.dtype)) > 0
        self._move(trial, accepted)

        following = scheme.decay * self.curvature
        if scheme.step == "bb":
            recent = torch.cat([self._recent[1:], objective[None]])
            self._recent = torch.where(accepted, recent, self._recent)
            change = self._ahead.x - before.x
            secant = divide_or_zero(
                self._bending(before, self._ahead), composite.inner(change, change)
            )
            following = torch.where(secant > 0, secant, self.curvature / scheme.growth)
        curvature = torch.where(accepted, following, scheme.growth * self.curvature)
        self.curvature = curvature.clamp(*self._limits)

    def _bending(self, first: Point, second: Point) -> Tensor:
        return self._composite.image_inner(
            second.derivatives - first.derivatives, second.image - first.image
        )

    def _excess(self, first: Point, second: Point) -> Tensor:
        """How far f at the second point lies above its tangent at the first."""
        tangent = self._composite.image_inner(first.derivatives, second.image - first.image)
        excess, hessian_weights = second.value - first.value - tangent, self._bending(first, second)
        # Convexity puts it between 0 and the bending. If rounding does not, use the trapezoid rule.
        return torch.where((excess > 0) & (excess < hessian_weights), excess, hessian_weights / 2)

    def _move(self, trial: Point, accepted: Tensor) -> None:
        composite, scheme, old, ahead = self._composite, self._scheme, self.point, self._ahead
        self.point = self._ahead = new = _choose(accepted, trial, old)
        if not scheme.momentum:
            return

        following = (1 + (1 + 4 * self._momentum.square()).sqrt()) / 2
        reach = 1 + (self._momentum - 1) / following
        dropped = ~accepted if scheme.step == "bb" else torch.zeros_like(accepted)
        if scheme.restart:
            uphill = composite.ranks.first(composite.inner(ahead.x - new.x, new.x - old.x)) > 0
            dropped = dropped | uphill
        reach, following = torch.where(dropped, 1, reach), torch.where(dropped, 1, following)
        moves = accepted | dropped
        self._momentum = torch.where(moves, following, self._momentum)
        self._ahead = composite.at(
            torch.where(moves, old.x.lerp(new.x, reach), ahead.x),
            torch.where(moves, old.image.lerp(new.image, reach), ahead.image),
        )


def _choose(condition: Tensor, first: Point, second: Point) -> Point:
    return Point(*(torch.where(condition, a, b) for a, b in zip(first, second, strict=True)))
