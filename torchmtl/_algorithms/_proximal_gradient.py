"""Proximal gradient steps: FISTA, ISTA and SpaRSA.

Nothing is read back from an accelerator. A trial step that fails its test is dropped there by a
`torch.where`, and counts as an iteration.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms._line_search import SUFFICIENT_DECREASE
from torchmtl._numerics import divide_or_zero

# The Lipschitz estimate stays within this factor of its first value, so that no step overflows.
RANGE = 1e15
# The secant rule keeps the estimate this far above the curvature that a step met, and raises it by
# at most the second factor at once.
MARGIN, LARGEST_RISE = 1.1, 16.0


class Point(NamedTuple):
    """A variable x, its affine image Ax, and the value and the derivative of f there.

    The secant rule reads no value, so there any scalar will do.
    """

    x: Tensor
    image: Tensor
    value: Tensor
    derivatives: Tensor


class Composite(ABC):
    """Minimise f(Ax) + g(x), where f is convex and smooth, and g has a prox.

    Under the secant rule the Lipschitz estimate may have an entry for each block of x. `inner` and
    `image_inner` then give one number for each block, in the same shape.
    """

    @abstractmethod
    def at(self, x: Tensor, image: Tensor) -> Point:
        """The point of a variable whose image is known."""

    @abstractmethod
    def step(self, point: Point, lipschitz: Tensor) -> Point:
        """The proximal gradient step of length 1 / lipschitz."""

    @abstractmethod
    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """The inner product of two variables, in the metric of a step of length 1."""

    @abstractmethod
    def image_inner(self, derivatives: Tensor, image: Tensor) -> Tensor:
        """The inner product of a derivative of f and an image."""

    def nonsmooth(self, point: Point) -> Tensor:
        """g(x), which only the Barzilai–Borwein rule needs."""
        raise NotImplementedError

    def agree(self, values: Tensor) -> Tensor:
        """The values by which all ranks decide."""
        return values


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The rules for the step length and the momentum.

    Attributes:
        step: "backtracking" keeps f below its quadratic model. "lipschitz" trusts the first
            estimate. "bb" (Barzilai–Borwein) takes the last secant's curvature, and keeps the
            objective below its recent high. "secant" keeps the estimate just above that curvature.
        momentum: "nesterov" is FISTA's sequence. "greedy" is always 1, and relies on restarts.
        restart: Whether to drop the momentum when it points uphill.
        growth: The estimate's factor after a dropped step, but for the secant rule.
        decay: Its factor after an accepted step, under backtracking and the secant rule.
        slack: The secant rule accepts a curvature of this many times the estimate. Steps are
            stable up to 4/3.
        window: How many objectives count as recent.
    """

    step: Literal["backtracking", "lipschitz", "bb", "secant"] = "backtracking"
    momentum: Literal["nesterov", "greedy"] | None = None
    restart: bool = True
    growth: float = 2.0
    decay: float = 0.95
    slack: float = 1.0
    window: int = 10


class ProximalGradient:
    """The state of proximal gradient steps on a composite.

    Attributes:
        point: The last point that was accepted. Under the secant rule, use only its x and image.
        lipschitz: The Lipschitz estimate, which is the inverse length of the next step.
        squared_step: The last trial's squared length, in the metric of `Composite.inner`.
    """

    def __init__(
        self, composite: Composite, point: Point, lipschitz: Tensor, scheme: Scheme
    ) -> None:
        self._composite, self._scheme = composite, scheme
        self.point = self._ahead = point
        self.lipschitz, self.squared_step = lipschitz, torch.zeros_like(lipschitz)
        self._limits = lipschitz / RANGE, lipschitz * RANGE
        self._momentum = lipschitz.new_ones(())
        if scheme.step == "bb":
            self._recent = (point.value + composite.nonsmooth(point)).expand(scheme.window)

    def advance(self) -> None:
        """Try one step, and adapt the Lipschitz estimate."""
        composite, scheme, before = self._composite, self._scheme, self._ahead
        trial = composite.step(before, self.lipschitz)
        change = trial.x - before.x
        if scheme.step == "lipschitz":
            self._move(trial, change, torch.ones_like(self._momentum, dtype=torch.bool))
            return
        self.squared_step = composite.inner(change, change)
        rule = self._secant_rule if scheme.step == "secant" else self._backtracking_rule
        self.lipschitz = rule(before, trial, change).clamp(*self._limits)

    def _secant_rule(self, before: Point, trial: Point, change: Tensor) -> Tensor:
        """Take or drop the trial, and return the next estimate."""
        allowed, met = self.lipschitz * self.squared_step, self._curvature(before, trial)
        accepted = self._agreed(met.sum() <= self._scheme.slack * allowed.sum())
        self._move(trial, change, accepted)
        ratio = divide_or_zero(met, allowed).nan_to_num_(LARGEST_RISE).mul_(MARGIN)
        least = torch.where(accepted, self._scheme.decay, 1.0)
        return self.lipschitz * ratio.clamp_max_(LARGEST_RISE).maximum(least)

    def _backtracking_rule(self, before: Point, trial: Point, change: Tensor) -> Tensor:
        """The same for backtracking, and for Barzilai–Borwein steps, which it safeguards."""
        composite, scheme = self._composite, self._scheme
        allowed = self.lipschitz * self.squared_step / 2
        accepted = self._excess(before, trial) <= allowed
        if scheme.step == "bb":
            objective = trial.value + composite.nonsmooth(trial)
            lower = objective <= self._recent.amax() - SUFFICIENT_DECREASE * allowed
            # Without momentum the model's test proves a decrease, even one lost in rounding.
            accepted = lower | (accepted & (self._momentum == 1))
        accepted = self._agreed(accepted)
        self._move(trial, change, accepted)

        following = scheme.decay * self.lipschitz
        if scheme.step == "bb":
            recent = torch.cat([self._recent[1:], objective[None]])
            self._recent = torch.where(accepted, recent, self._recent)
            change = self._ahead.x - before.x
            secant = divide_or_zero(
                self._curvature(before, self._ahead), composite.inner(change, change)
            )
            following = torch.where(secant > 0, secant, self.lipschitz / scheme.growth)
        return torch.where(accepted, following, scheme.growth * self.lipschitz)

    def _agreed(self, decision: Tensor) -> Tensor:
        return self._composite.agree(decision.to(self.lipschitz.dtype)) > 0

    def _curvature(self, first: Point, second: Point) -> Tensor:
        """⟨Δ∇f, Δx⟩ between two points."""
        return self._composite.image_inner(
            second.derivatives - first.derivatives, second.image - first.image
        )

    def _excess(self, first: Point, second: Point) -> Tensor:
        """How far f at the second point lies above its tangent at the first."""
        tangent = self._composite.image_inner(first.derivatives, second.image - first.image)
        excess, most = second.value - first.value - tangent, self._curvature(first, second)
        # Convexity puts it between 0 and `most`. If rounding does not, use the trapezoid rule.
        return torch.where((excess > 0) & (excess < most), excess, most / 2)

    def _move(self, trial: Point, change: Tensor, accepted: Tensor) -> None:
        composite, scheme, old, ahead = self._composite, self._scheme, self.point, self._ahead
        # With momentum the secant rule reads only the derivatives at the point ahead.
        needed = 2 if scheme.step == "secant" and scheme.momentum else len(trial)
        chosen = (a.where(accepted, b) for a, b in zip(trial[:needed], old, strict=False))
        new = Point(*chosen, *trial[needed:])
        self.point = self._ahead = new
        if scheme.momentum is None:
            return

        restarts = ~accepted if scheme.step == "bb" else torch.zeros_like(accepted)
        if scheme.restart:
            uphill = (self.lipschitz * composite.inner(change, new.x - old.x)).sum() < 0
            restarts = restarts | self._agreed(uphill)
        moves = accepted | restarts
        if scheme.momentum == "greedy":
            extrapolation = 2 - restarts.to(self._momentum)
        else:
            following = (1 + (1 + 4 * self._momentum.square()).sqrt()) / 2
            extrapolation = torch.where(restarts, 1, 1 + (self._momentum - 1) / following)
            self._momentum = torch.where(restarts, 1, following.where(moves, self._momentum))
        self._ahead = composite.at(
            torch.where(moves, old.x.lerp(new.x, extrapolation), ahead.x),
            torch.where(moves, old.image.lerp(new.image, extrapolation), ahead.image),
        )
