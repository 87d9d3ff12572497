"""Least squares on one Gram matrix under Σ λ_j‖w_j‖, by Newton steps on the columns' norms.

λ‖w‖ is the least of (‖w‖²/s + λ²s)/2 over s ≥ 0. For fixed s the best weight solves a ridge
regression, and is w_j = s_j·p_j for the negative gradient p. What is left is smooth and convex in
s, with the gradient (λ² − ‖p‖²)/2 (Poon and Peyré, "Smooth bilevel programming for sparse
regularization"). Its size does not grow with the tasks, and a few steps solve it.

Here a weight is `(n_features, n_outputs)`.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import backtrack
from torchmtl._numerics import solve_factored
from torchmtl.prox import Amount
from torchmtl.solvers._plan import ENTERING, starts_on_columns, stays_on_columns

# The most steps for one model, and the most lengths that one step may try.
MOST_STEPS, MOST_TRIALS = 20, 4
# The guesses at which norms a step sets to 0.
GUESSES = 2


class _RidgeFit(NamedTuple):
    """The ridge regression for some s. `rows` are those of the Gram matrix in use, times √s."""

    sizes: Tensor
    rows: Tensor
    factor: Tensor
    neg_gradient: Tensor
    norms: Tensor
    merit: float = 0.0
    gap: float = math.inf


class ColumnNewton:
    """Minimises ½⟨W, (G + ridge)W⟩ − ⟨cross, W⟩ + Σ strengths_j·‖w_j‖, for positive strengths."""

    def __init__(self, gram: Tensor, strengths: Amount, ridge: Amount, loss: float) -> None:
        """`loss` is about how far the loss lies above its floor."""
        self._gram_without_ridge = gram
        if isinstance(ridge, Tensor) or ridge:
            gram = gram.clone()
            gram.diagonal().add_(ridge)
        self._gram, self._loss = gram, loss
        self._strengths = gram.new_ones(len(gram)).mul_(strengths)

    def minimize(self, start: Tensor, gradient: Tensor, target: float) -> tuple[Tensor, int] | None:
        """From a weight and the gradient there, one with a gap of `target`, and the steps taken.

        None if too many features take part, or if the steps fail.
        """
        # The calls cost more than their arithmetic, and inference mode saves a fifth of them.
        with torch.inference_mode():
            found = self._minimize(start, gradient, target)
        return None if found is None else (found[0].clone(), found[1])

    def _minimize(
        self, start: Tensor, gradient: Tensor, target: float
    ) -> tuple[Tensor, int] | None:
        sizes = torch.linalg.vector_norm(start, dim=1) / self._strengths
        n_used = int(sizes.count_nonzero())
        norms = torch.linalg.vector_norm(gradient, dim=1)
        if not starts_on_columns(n_used, norms / self._strengths):
            return None
        cross = torch.addmm(gradient, self._gram_without_ridge, start, beta=-1)
        none = cross.new_zeros(0, len(cross))
        fit = self._fit(sizes, cross) if n_used else _RidgeFit(sizes, none, none, cross, norms)
        rounding = 64 * torch.finfo(start.dtype).eps * self._loss

        def evaluate(old: Tensor, new: Tensor, length: float) -> tuple[_RidgeFit, float]:
            trial = self._fit(new if length == 1 else old.lerp(new, length), cross)
            return trial, trial.merit

        for n_iter in range(1, MOST_STEPS):
            if (wanted := self._step(fit)) is None:
                break
            along = partial(evaluate, fit.sizes, wanted)
            if (found := backtrack(along, fit.merit + rounding, 0, trials=MOST_TRIALS)) is None:
                break
            last, (fit, length) = fit, found
            if fit.gap <= target and length == 1:  # Only a whole step gives exact zeros.
                return fit.neg_gradient * fit.sizes[:, None], n_iter
            if fit.merit > last.merit - rounding and fit.gap > last.gap / 2:
                break
        return None

    def _fit(self, sizes: Tensor, cross: Tensor) -> _RidgeFit:
        used = sizes.nonzero()[:, 0]
        roots = sizes.index_select(0, used).sqrt_()[:, None]
        rows = self._gram.index_select(0, used).mul_(roots)
        system = _columns(rows, used).mul_(roots.T)
        system.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(system)
        half = torch.linalg.solve_triangular(
            factor, cross.index_select(0, used).mul_(roots), upper=False
        )
        scaled = torch.linalg.solve_triangular(factor.T, half, upper=True)
        neg_gradient = torch.addmm(cross, rows.T, scaled, alpha=-1)
        # That difference cancels where s is large, and the solve has these rows exactly.
        neg_gradient.index_copy_(0, used, scaled.div_(roots))
        merit = (sizes.dot(self._strengths.square()) - half.square_().sum()) / 2
        norms = torch.linalg.vector_norm(neg_gradient, dim=1)
        scale = (self._strengths / norms).amin().clamp_max_(1)
        gap = (sizes * norms).dot(self._strengths.addcmul(norms, scale, value=-1))
        gap.add_((1 - scale).square_(), alpha=self._loss)
        numbers = torch.stack([merit.masked_fill_(failed != 0, math.nan), gap]).tolist()
        return _RidgeFit(sizes, rows, factor, neg_gradient, norms, *numbers)

    def _step(self, fit: _RidgeFit) -> Tensor | None:
        """The s ≥ 0 at which the model is least; None if too many features take part."""
        excess = fit.norms / self._strengths - 1
        priority = excess.masked_fill(fit.sizes > 0, math.inf)
        n_used, n_wanted = len(fit.rows), int((priority > 0).sum())
        if not stays_on_columns(n_used, n_wanted):
            return None
        count = min(n_wanted, n_used + ENTERING)
        free = priority.topk(count, sorted=False).indices
        hessian = _columns(self._gram.index_select(0, free), free)
        if n_used:
            reach = torch.linalg.solve_triangular(fit.factor, _columns(fit.rows, free), upper=False)
            hessian.addmm_(reach.T, reach, alpha=-1)
        neg_gradient = fit.neg_gradient.index_select(0, free)
        hessian.mul_(neg_gradient @ neg_gradient.T).diagonal().mul_(
            1 + torch.finfo(neg_gradient.dtype).eps ** 0.6
        )
        # 1/‖p‖ is nearly linear in s, so the step aims to make that, not ‖p‖², equal its goal.
        descent = excess.mul_(fit.norms.square()).index_select(0, free)
        found = _least_non_negative(
            hessian, descent.addmv_(hessian, fit.sizes.index_select(0, free))
        )
        return torch.zeros_like(fit.sizes).index_copy_(0, free, found)


def _least_non_negative(matrix: Tensor, neg_gradient: Tensor) -> Tensor:
    """About argmin ½⟨x, matrix·x⟩ − ⟨neg_gradient, x⟩ over x ≥ 0, by guessing where x is 0."""
    x = _solve(matrix, neg_gradient)
    positive = x > 0
    if positive.all():
        return x
    for remaining in reversed(range(GUESSES)):
        kept = positive.nonzero()[:, 0]
        own = _solve(
            _columns(matrix.index_select(0, kept), kept), neg_gradient.index_select(0, kept)
        )
        x = torch.zeros_like(neg_gradient).index_copy_(0, kept, own)
        if not remaining:
            break
        before, positive = positive, x.where(positive, neg_gradient.addmv(matrix, x, alpha=-1)) > 0
        if torch.equal(positive, before):
            break
    return x.clamp_min_(0)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return solve_factored(torch.linalg.cholesky_ex(matrix).L, vector[:, None])[:, 0]


def _columns(matrix: Tensor, columns: Tensor) -> Tensor:
    return matrix.gather(1, columns.expand(len(matrix), -1))
