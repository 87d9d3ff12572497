"""Adding, dropping and swapping features by the exact change in a quadratic function.

A support is a boolean mask: `(1, n_features)` where the outputs share it, or one row for each.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._subset._hessian import HessianRows

_solve_lower = partial(torch.linalg.solve_triangular, upper=False)


class Fit(NamedTuple):
    """The best point on a support."""

    support: Tensor
    objective: float
    point: Iterate


class Minimum:
    """A model's minimum on a support, whose features sit in m slots. Empty slots hold zeros.

    A support of numbers fills the slots from its largest down.

    Attributes:
        index: The feature in each slot.
        factor: The Cholesky factor L of the Hessian among them, `(n_matrices, m, m)`.
        whitened: L⁻¹·b for each output. The minimum is minus half its square.
    """

    def __init__(self, model: "SubsetQuadratic", support: Tensor, slots: int = 0) -> None:
        slots = min(max(int(support.count_nonzero(1).amax()), slots, 1), support.shape[1])
        self.model, self.support, linear = model, support > 0, model.linear
        filled, self.index = support.to(linear.dtype).topk(slots)
        self._filled = filled = filled.clamp_max_(1)
        self._rows = model.hessian.rows(self.index)
        among = self._rows.gather(2, self.index[:, None].expand(len(self._rows), slots, -1))
        among.mul_(filled[:, None] * filled[..., None]).diagonal(0, 1, 2).add_(1 - filled)
        self.factor, failed = torch.linalg.cholesky_ex(among)
        for damping in (1e-6, 1e-4, 1e-2, 1.0) if failed.any() else ():
            among.diagonal(0, 1, 2).mul_(1 + damping * (failed > 0)[:, None])
            self.factor, failed = torch.linalg.cholesky_ex(among)
        self.whitened = self._whitened(linear.gather(1, self.index.expand(len(linear), -1)))

    @cached_property
    def weight(self) -> Tensor:
        """`(n_outputs, m)`."""
        return _solve_lower(self.factor, self.whitened, left=False).flatten(0, 1)

    @cached_property
    def inverse_factor(self) -> Tensor:
        return _solve_lower(self.factor, torch.diag_embed(torch.ones_like(self.factor[:, 0])))

    def residuals(self) -> tuple[Tensor, Tensor, Tensor]:
        """L⁻¹·rows, minus the gradient, and the curvature that the support leaves to a feature."""
        projections = _solve_lower(self.factor, self._rows * self._filled[..., None])
        hessian = self.model.hessian
        curvature = (hessian.diagonal - projections.square().sum(1)).maximum(hessian.shift)
        return (
            projections,
            self.model.linear - (self.whitened @ projections).flatten(0, 1),
            curvature,
        )

    def fit(self) -> Fit:
        """The minimum over all features. Its objective holds for a model around W = 0."""
        return self._fits(self.support[None], self.weight[None], self.whitened.square().sum())[0]

    def nested_fits(self) -> list[Fit]:
        """`fit` on the first slot of a shared support, on the first two, and so on."""
        terms = self.whitened[..., None] * self.inverse_factor[:, None]
        slots = torch.arange(self.support.shape[1], device=self.index.device)
        supports = (slots == self.index.T).cumsum(0)
        falls = self.whitened.square().sum((0, 1)).cumsum(0)
        return self._fits(
            supports[:, None] > 0, terms.flatten(0, 1).cumsum(1).transpose(0, 1), falls
        )

    def newton_step(self, gradient: Tensor, bias_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse Hessian times gradients in the bias and in the support's columns."""
        (slots, means), scale = self._in_use, self.model.scale
        reduced = gradient.addcmul(bias_gradient[:, None], means, value=-1).gather(1, slots)
        step = _solve_lower(self.factor, self._whitened(reduced / scale), left=False).flatten(0, 1)
        step = torch.zeros_like(gradient).scatter_add_(1, slots, step / scale)
        bias_step = divide_or_zero(bias_gradient, (self.model.hessian.totals * scale**2)[:, 0])
        return step, bias_step - (step * means).sum(1)

    @cached_property
    def _in_use(self) -> tuple[Tensor, Tensor]:
        """Each slot's place among the support's columns, and their means."""
        used = self.support.any(0)
        slots = (used.cumsum(0) - 1).clamp_min(0)[self.index]
        return slots.expand(len(self.model.linear), -1), self.model.hessian.means[:, used]

    def _whitened(self, vectors: Tensor) -> Tensor:
        """L⁻¹ times each output's vector, in one group for each matrix."""
        grouped = (vectors * self._filled).view(len(self.factor), -1, vectors.shape[1])
        return _solve_lower(self.factor, grouped.mT).mT

    def _fits(self, supports: Tensor, weights: Tensor, falls: Tensor) -> list[Fit]:
        model, hessian, origin = self.model, self.model.hessian, self.model.around.point
        restricted = weights.new_zeros(len(weights), *model.linear.shape)
        restricted.scatter_(2, self.index.expand_as(weights), weights / model.scale)
        biases = origin.bias - ((restricted - origin.weight[:, model.columns]) * hessian.means).sum(
            2
        )
        falls = model.agreed(falls + (restricted.square() * hessian.damping).sum((1, 2)))
        return [
            Fit(support, model.around.objective - fall / 2, Iterate(weight[None], bias))
            for support, fall, weight, bias in zip(
                model.widened(supports),
                falls.tolist(),
                model.widened(restricted),
                biases,
                strict=True,
            )
        ]


@dataclass(frozen=True)
class SubsetQuadratic:
    """Σ_t ½·v_tᵀH_t·v_t − b_tᵀv_t, where H is `hessian`, b is `linear` and v is `scale·W`.

    Attributes:
        around: The point at which it expands the objective.
        columns: The features that it covers. Its methods take and give masks over those.
        kept: The mask of the features that are in every support. Sizes count them here.
        least: The smallest fall in the function that is worth a move.
        agreed: Makes a decision the same on all ranks.
    """

    hessian: HessianRows
    linear: Tensor
    scale: Tensor | float
    around: Fit
    columns: Tensor | slice
    kept: Tensor
    least: float
    agreed: Callable[[Tensor], Tensor]

    def widened(self, values: Tensor) -> Tensor:
        """Values for the model's columns as values for all features."""
        if isinstance(self.columns, slice):
            return values
        wide = values.new_zeros(*values.shape[:-1], self.around.support.shape[1])
        return wide.index_copy_(-1, self.columns, values)

    def forward(self, support: Tensor, count: int) -> Tensor:
        """The features that forward selection adds to a shared support, while any helps."""
        found = Minimum(self, support)
        steps = self._pivots(self.hessian.rows, *found.residuals(), support[0], 1)
        helping = takewhile(lambda step: step[1] > 2 * self.least, islice(steps, count))
        return torch.cat([found.index[0, :0], *(feature for feature, _ in helping)])

    def backward(self, support: Tensor, count: int) -> Tensor:
        """The features that backward elimination drops from a shared support.

        Dropping a set D costs ½·w_Dᵀ((H⁻¹)_DD)⁻¹·w_D, so this is forward selection on the inverse,
        by the least gain.
        """
        found = Minimum(self, support)
        index, inverse = found.index[0], torch.cholesky_inverse(found.factor).contiguous()
        state = inverse[:, :0], found.weight, inverse.diagonal(0, 1, 2), self.kept[index]
        steps = self._pivots(lambda at: inverse.index_select(1, at[0]), *state, -1)
        return index[torch.cat([index[:0], *(slot for slot, _ in islice(steps, count))])]

    def swap_gains(self, support: Tensor, size: int, pool: Tensor | None) -> tuple[Tensor, Tensor]:
        """The feature in each slot, and the fall from putting another there: `(·, m, n_features)`.

        Putting a feature in an empty slot adds it. `pool` marks, among all features, those that
        may enter.
        """
        found = Minimum(self, support, size)
        projections, neg_gradient, curvature = found.residuals()
        coefficients = found.inverse_factor.mT @ projections
        # Emptying a slot gives back to each feature what that slot explained of it.
        inverse = found.inverse_factor.square().sum(1)
        curvature = torch.addcdiv(curvature[:, None], coefficients.square(), inverse[..., None])
        freed = found.weight / inverse
        costs = (found.weight * freed)[..., None]
        if len(projections) == 1:  # The sum over the outputs needs no array with all three axes.
            squares = coefficients * freed.square().sum(0)[:, None] + 2 * freed.T @ neg_gradient
            gains = (squares * coefficients + neg_gradient.square().sum(0)) / curvature
            gains -= costs.sum(0)
        else:
            gains = torch.addcmul(neg_gradient[:, None], coefficients, freed[..., None]).square_()
            gains = gains.div_(curvature).sub_(costs)
            gains = gains.sum(0, keepdim=True) if len(support) == 1 else gains
        barred = support if pool is None else support | ~pool[self.columns]
        barred = self.kept[found.index][..., None] | barred[:, None]
        return found.index, gains.div_(2).masked_fill_(barred, -math.inf)

    def swaps(
        self, support: Tensor, size: int, pool: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The support after each row's best swap, with the rows' gains, until none helps."""
        while True:
            index, gains = self.swap_gains(support, size, pool)
            gain, best = map(self.agreed, gains.flatten(1).max(1, keepdim=True))
            if not (helps := gain > self.least / len(support)).any():
                return
            support = torch.where(helps, swap(support, index, best), support)
            yield support, gain.where(helps, 0)

    def _pivots(
        self,
        rows: Callable[[Tensor], Tensor],
        factor: Tensor,
        vectors: Tensor,
        diagonal: Tensor,
        barred: Tensor,
        sign: int,
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Go on with a Cholesky factorisation of matrices A, and yield each pivot and its gain.

        The pivot is the one that adds most to Σ_t v_tᵀA⁻¹v_t, or with the sign −1 least.
        """
        floor = diagonal * torch.finfo(diagonal.dtype).eps ** 0.7
        barred, first = barred.clone(), factor.shape[1]
        for step in range(first, first + int((~barred).sum())):
            gains = (vectors.square() / diagonal).sum(0).mul_(sign).masked_fill_(barred, -math.inf)
            gain, pivot = map(self.agreed, gains.max(0, keepdim=True))
            yield pivot, gain
            if step == factor.shape[1]:
                factor = torch.nn.functional.pad(factor, (0, 0, 0, step // 2 + 16))
            root, column = diagonal.index_select(1, pivot).sqrt_(), factor.index_select(2, pivot)
            row = rows(pivot[None]).baddbmm(column[:, :step].mT, factor[:, :step], alpha=-1)
            row = torch.div(row[:, 0], root, out=factor[:, step])
            vectors = vectors.addcmul(vectors.index_select(1, pivot) / root, row, value=-1)
            diagonal = diagonal.addcmul(row, row, value=-1).maximum(floor)
            barred.index_fill_(0, pivot, True)


def swap(support: Tensor, index: Tensor, at: Tensor) -> Tensor:
    """The support after one swap in each row, given by its place in the flattened `swap_gains`."""
    leaves, enters = index.gather(1, at // support.shape[1]), at % support.shape[1]
    return support.scatter(1, leaves, False).scatter_(1, enters, True)


def columns_of(support: Tensor) -> Tensor:
    """The indices of the features that any row uses."""
    return support.any(0).nonzero()[:, 0]
