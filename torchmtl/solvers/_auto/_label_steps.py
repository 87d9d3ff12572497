"""The loss's steps in the splitting for kinks, and the least-squares matrix that goes with them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl.solvers._curvature import (
    Curvature,
    diagonal_bound,
    fixed_curvature,
    local_curvature,
    plan_curvature,
    step_cost,
)
from torchmtl.solvers._objective import DataTerm

# How far the loss's rho may move from its first value. An exact fit would drive it up for ever.
LOSS_RANGE = 300.0
# A label's may move as far as leaves the least-squares matrix some digits.
LABEL_RANGE = {torch.float64: 1e5, torch.float32: 100.0}
# Each label gets a rho of its own if their Hessian costs at most this many iterations.
AFFORDABLE = 300


@dataclass
class Tuning:
    """The loss's rho: `loss` times each label's `lipschitz`.

    It is not kept for the next working set, whose new features free labels that were stuck.
    """

    loss: float
    first_loss: float
    lipschitz: Tensor
    first_lipschitz: Tensor

    @classmethod
    def guess(cls, term: DataTerm) -> "Tuning":
        """The curvature of the parabolas that have the loss's heights and slopes at W = 0."""
        null = term.null_fit
        scores = term.design.constant_scores(null.bias)
        derivatives = term.loss.derivatives(scores)
        rho = float(term.inner(derivatives, derivatives)) / null.scale if null.scale > 0 else 0.0
        rho = rho if 0 < rho < math.inf else 1.0
        lipschitz = derivatives.new_ones(())
        if _has_unlike_tasks(term):
            own = term.loss.steepness(scores) / rho
            lipschitz = own.where((own > 0) & own.isfinite(), 1)
        return cls(rho, rho, lipschitz, lipschitz)

    def scale_loss(self, factor: float) -> None:
        lowest, highest = self.first_loss / LOSS_RANGE, self.first_loss * LOSS_RANGE
        self.loss = min(max(self.loss * factor, lowest), highest)

    def scale_labels(self, factors: Tensor) -> None:
        reach = LABEL_RANGE[factors.dtype]
        lowest, highest = self.first_lipschitz / reach, self.first_lipschitz * reach
        self.lipschitz = (self.lipschitz * factors).clamp(lowest, highest)


class Hessians:
    """The matrix of the least-squares solve, in the best form that time and memory allow.

    Attributes:
        for_each_label: Whether it can follow a stiffness for each label.
        price: The iterations that cost as much as following a change of the steps.
    """

    def __init__(self, term: DataTerm, memory_limit: float) -> None:
        self._term, self._memory_limit = term, memory_limit
        self._plan = plan_curvature(term, fixed=False, coupled=False)
        self.price = self._plan.cost / step_cost(term)
        self.for_each_label = (
            (term.loss.elementwise or _has_unlike_tasks(term))
            and self._plan.memory <= memory_limit
            and self.price <= AFFORDABLE
        )
        if not self.for_each_label:
            self._plan = plan_curvature(term, fixed=True)
            self.price = self._plan.refactoring if self._plan.memory <= memory_limit else 0

    def at(self, lipschitz: Tensor) -> Curvature:
        if lipschitz.ndim:
            return local_curvature(self._term, self._plan, lipschitz, lipschitz)
        if self._plan.memory > self._memory_limit:
            return diagonal_bound(self._term)
        return fixed_curvature(self._term, plan_curvature(self._term, fixed=True))


def _has_unlike_tasks(term: DataTerm) -> bool:
    return len(term.loss.blocks) > 1 or term.null_fit.unit < term.null_fit.scale
