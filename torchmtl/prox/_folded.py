"""Folded concave penalties on the length of each column: MCP and SCAD."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.prox._inputs import Amount, amount, widen
from torchmtl.prox._l21 import floored_root


class Spline(NamedTuple):
    """A function of a length. Its slope is `strength` up to `start`, then falls to 0 at `end`."""

    strength: Amount
    start: Amount
    end: Amount
    concavity: Amount

    @classmethod
    def of(cls, strength: Amount, gamma: Amount, knot: int) -> "Spline":
        """The slope falls from `knot·strength` to `gamma·strength`."""
        return cls(strength, knot * strength, gamma * strength, 1 / (gamma - knot))

    def value(self, lengths: Tensor) -> Tensor:
        capped = lengths.clamp_max(self.end)
        return (
            self.strength * capped
            - (capped - self.start).clamp_min(0).square() * self.concavity / 2
        )

    def slope(self, lengths: Tensor) -> Tensor:
        return ((self.end - lengths) * self.concavity).clamp_min(0).clamp_max(self.strength)

    def prox(self, w: Tensor, t: Amount) -> Tensor:
        lengths = floored_root(w.square().sum(0))
        near = (lengths - t * self.strength).clamp_min(0)
        # Under a short step the problem in each length is convex, and its solution continuous.
        slack = 1 - t * self.concavity + torch.zeros_like(lengths)
        between = divide_or_zero(lengths - t * self.concavity * self.end, slack)
        smooth = torch.where(near <= self.start, near, between.minimum(lengths))
        # Under a long one it jumps from the first piece to the last.
        near, far = near.clamp_max(self.start), lengths.clamp_min(self.end)
        costs = [(each - lengths).square() / 2 + t * self.value(each) for each in (near, far)]
        jumping = torch.where(costs[0] <= costs[1], near, far)
        return w * (torch.where(slack > 0, smooth, jumping) / lengths)


def mcp(w: Tensor, t: float | Tensor, strength: float | Tensor, gamma: float | Tensor) -> Tensor:
    """The prox of `t` times the penalty of `MCP`: the longer a column, the less it is shortened.

    Args:
        w: `(n_tasks, n_features)`.
        t: One step, or one for each feature.
        strength: The penalty's slope at 0.
        gamma: A column longer than `gamma·strength` is left as it is.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.mcp(torch.tensor([[0.5, 2.0, 4.0]]), 1.0, strength=1.0, gamma=3.0)
        tensor([[0.0000, 1.5000, 4.0000]])
    """
    return _spline_prox(w, t, strength, gamma, knot=0)


def scad(w: Tensor, t: float | Tensor, strength: float | Tensor, gamma: float | Tensor) -> Tensor:
    """The prox of `t` times the penalty of `SCAD`: `l21` for short columns, nothing for long ones.

    Args:
        w: `(n_tasks, n_features)`.
        t: One step, or one for each feature.
        strength: The penalty's slope up to a length of `strength`.
        gamma: A column longer than `gamma·strength` is left as it is.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.prox.scad(torch.tensor([[0.5, 2.0, 4.0]]), 1.0, strength=1.0, gamma=3.0)
        tensor([[0., 1., 4.]])
    """
    return _spline_prox(w, t, strength, gamma, knot=1)


def check_gamma(gamma: float, knot: int) -> None:
    """Raise unless the slope has room to fall."""
    if not gamma > knot:
        raise ValueError(f"gamma is {gamma}; give a number above {knot}, such as {3 + knot * 0.7}.")


def _spline_prox(w: Tensor, t: Amount, strength: Amount, gamma: Amount, knot: int) -> Tensor:
    x = widen(w)
    if not isinstance(gamma, Tensor):
        check_gamma(gamma, knot)
    spline = Spline.of(amount(strength, x, name="strength"), amount(gamma, x, name="gamma"), knot)
    return spline.prox(x, amount(t, x, x.shape[1])).to(w.dtype)
