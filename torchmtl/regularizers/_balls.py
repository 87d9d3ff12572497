"""Limits on a norm of the weight."""

from typing import ClassVar

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, project_l1inf, project_l21, widen
from torchmtl.regularizers._abilities import HasBounds
from torchmtl.regularizers._arguments import cast, is_learnt, read_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._constraint import Constraint, indicator
from torchmtl.regularizers._l1inf import L1Inf
from torchmtl.regularizers._l21 import L21
from torchmtl.regularizers._trace import Trace


class Ball(Constraint, HasBounds):
    """`norm(W) ≤ radius`."""

    _fields = ("radius",)
    _norm: ClassVar[L21 | L1Inf | Trace]
    radius: float | Tensor

    def __init__(self, radius: float | Tensor) -> None:
        self._set(radius=read_number(radius, "radius"))

    def _value(self, w: Tensor) -> Tensor:
        # Rounding the entries adds to every singular value, hence the root.
        x, eps = widen(w), torch.finfo(w.dtype).eps
        limit = cast(self.radius, x) * (1 + eps**0.75 + eps * min(w.shape) ** 0.5)
        return indicator(x, self._norm(x.detach()) > limit)

    def conjugate(self, g: Tensor) -> Tensor:
        return self._norm.dual_norm(g) * cast(self.radius, g)

    def finite_conjugate(self) -> bool:
        return True

    def make_feasible(self, w: Tensor) -> Tensor:
        with torch.no_grad():
            size, radius = self._norm(w), cast(self.radius, w)
            factor = torch.where(size > radius, radius / size, 1)
        return w * factor

    def plus(self, other: Regularizer) -> Regularizer | None:
        if type(other) is not type(self) or is_learnt(self.radius) or is_learnt(other.radius):
            return None
        return self if self.radius <= other.radius else other


class L21Ball(Ball, Separable):
    """The constraint `Σ_j ‖W[:, j]‖₂ ≤ radius`: `L21` with a budget in place of a strength.

    Args:
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w, ball = torch.tensor([[4.0, 3.0, 1.0]]), mtl.L21Ball(3.0)
        >>> ball(w), ball.prox(w, 1.0)
        (tensor(inf), tensor([[2., 1., 0.]]))
    """

    _norm = L21(1.0)
    _precedence = 5
    _ignores_signs = True

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return project_l21(w, cast(self.radius, w), _metric(step))


class L1InfBall(Ball, Separable):
    """The constraint `Σ_j max_t |W[t, j]| ≤ radius`: `L1Inf` with a budget in place of a strength.

    Args:
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L1InfBall(2.0).prox(torch.tensor([[4.0, 0.5], [1.0, 0.5]]), 1.0)
        tensor([[2., 0.],
                [1., 0.]])
    """

    _norm = L1Inf(1.0)
    _precedence = 5
    _ignores_signs = True

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return project_l1inf(w, cast(self.radius, w), _metric(step))


class TraceBall(Ball):
    """The constraint `Σ σ_i(W) ≤ radius`: `Trace` with a budget in place of a strength.

    Args:
        radius: The size of the ball.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.TraceBall(1.0).prox(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 1.0)
        tensor([[0.5000, 0.5000],
                [0.5000, 0.5000]])
    """

    _norm = Trace(1.0)
    _structure = frozenset({"low_rank"})

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.trace_ball(w, self.radius)


def _metric(step: Amount) -> Tensor | None:
    """Only a step that differs between features changes a projection."""
    return step if isinstance(step, Tensor) and step.ndim else None
