"""A copy that ADMM splits off, so that one function can act on it by its prox alone."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmtl.solvers._objective import DataTerm

# rho moves only when the residuals call for at least the first factor, and by at most the second.
BAND = 2.0
MOST = 10.0
RANGE = 1e8


class Split:
    """The constraint `original = copy`, with its multiplier and its penalty rho.

    Attributes:
        copy: The result of the last prox.
        multiplier: A subgradient of the function at the copy.
    """

    def __init__(
        self,
        copy: Tensor,
        multiplier: Tensor,
        rho: float,
        prox: Callable[[Tensor, float], Tensor],
        square: Callable[[Tensor], Tensor],
        shape: Tensor | float = 1.0,
    ) -> None:
        """`prox(point, rho)` has the steps `shape / rho`; `square` is its metric's squared norm."""
        self.copy, self.multiplier, self.rho = copy, multiplier, rho
        self._prox, self._square, self._shape = prox, square, shape
        self._limits = rho / RANGE, rho * RANGE
        self._original = self._before = copy

    @classmethod
    def of_scores(cls, term: DataTerm, scores: Tensor, rho: float) -> "Split":
        """The copy of the scores, on which the loss acts."""
        return cls(
            scores,
            term.loss.derivatives(scores),
            rho,
            lambda point, rho: term.loss.prox(point, point.new_full((), 1 / rho)),
            lambda tiles: term.inner(tiles, tiles),
        )

    @property
    def goal(self) -> Tensor:
        """Where the augmented Lagrangian would have the original."""
        return self.copy - self.multiplier * (self._shape / self.rho)

    def update(self, original: Tensor, relaxation: float) -> None:
        steps = self._shape / self.rho
        point = self.copy.lerp(original, relaxation) + self.multiplier * steps
        self._original, self._before = original, self.copy
        self.copy = self._prox(point, self.rho)
        self.multiplier = (point - self.copy) / steps

    def sizes(self, origin: Tensor | float = 0.0) -> Tensor:
        """The squares of the primal residual and its scale, then of the dual and its scale."""
        vectors = [self._original - self.copy, self.copy - origin, self.copy - self._before]
        return torch.stack([self._square(v) for v in [*vectors, self.copy - self.goal]])

    def balance(self, sizes: list[float]) -> bool:
        """Move rho so that the two relative residuals meet. Returns whether it moved."""
        primal, primal_scale, dual, dual_scale = sizes
        up, down = primal * dual_scale, dual * primal_scale
        if down > 0:
            factor = min(max((up / down) ** 0.25, 1 / MOST), MOST)
        else:
            factor = MOST if up > 0 else 1.0
        rho = min(max(self.rho * factor, self._limits[0]), self._limits[1])
        if not abs(math.log(rho / self.rho)) > math.log(BAND):
            return False
        self.rho = rho
        return True
