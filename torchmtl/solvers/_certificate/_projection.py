"""Making dual variables feasible: their gradient must vanish wherever the penalty is flat.

That is in the bias and the penalty's null space. Here a weight carries its bias as a last column.
"""

import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import islice

import torch
from torch import Tensor

from torchmtl._algorithms import Operator, conjugate_gradients
from torchmtl._numerics import divide_or_zero, pseudo_invert_psd, solve_factored
from torchmtl.regularizers import FreeSpace, ask
from torchmtl.solvers._certificate._in_blocks import shrink_heavier_sign
from torchmtl.solvers._curvature import GramCurvature, feature_scales
from torchmtl.solvers._objective import DataTerm, Penalty

# A correction may leave the conjugate's domain or the cone, which calls for another, up to these.
ROUNDS = 6
CONJUGATE_GRADIENT_STEPS = 300
# Larger Gram matrices give way to their diagonals as the preconditioner.
PRECONDITIONER_ENTRIES = 2**24
# A subspace that is known only by its projection sees the inverse of the whole Hessian. This share
# of the diagonal keeps the flat directions outside it from dominating.
DAMPING = 0.1


class DualProjector:
    """Corrects dual variables as a Newton step in the bias and the null space would."""

    def __init__(self, term: DataTerm, null_space: FreeSpace) -> None:
        self._whole, self._null_space = term, null_space

    def project(self, duals: Tensor) -> tuple[Tensor, Tensor, bool]:
        """The corrected duals, their negative gradient, and whether the correction succeeded."""
        term, feasible = self._whole, True
        has_bias = term.design.center is not None
        if self._null_space.blocks or (has_bias and term.loss.multiclass):
            duals, feasible = self._correct(duals)
        elif has_bias:
            duals = _balance(term, duals)
        return duals, term.gradient(duals)[0].neg_(), feasible

    @cached_property
    def _reduced(self) -> tuple[DataTerm, FreeSpace, Tensor]:
        """The term, the null space and the column norms on the features that it involves."""
        term, space = self._whole, self._null_space
        is_free = reduce(operator.or_, (b.features for b in space.blocks), term.zeros()[0].bool())
        if not is_free.all():
            space = FreeSpace(tuple(block.on(is_free) for block in space.blocks))
            term = term.restrict(is_free.nonzero()[:, 0])
        return term, space, column_norms(term)

    def _correct(self, given: Tensor) -> tuple[Tensor, bool]:
        (term, space, norms), duals = self._reduced, given
        eps, length = torch.finfo(duals.dtype).eps, term.inner(duals, duals).sqrt()

        def negligible(residual: Tensor, margin: float) -> bool:
            small = residual.abs() <= gradient_rounding(norms * length, space, margin)
            return bool(term.ranks.first(small.all().to(length)))

        # Columns that differ only by the rounding of X leave a gradient that no correction reaches.
        # It is one that an X within that rounding would not have.
        stored = max(torch.finfo(term.dataset.dtype).eps / (64 * eps), 4)
        for remaining in reversed(range(ROUNDS + 1)):
            weight, bias = term.gradient(duals)
            residual = with_bias(space.project(weight), bias)
            if negligible(residual, 4 if remaining > ROUNDS // 2 else stored):
                return duals, True
            if not (remaining and residual.isfinite().all()):
                break
            duals = duals - self._newton_step(duals, residual, negligible)
            if remaining < ROUNDS:
                # Where classes are nearly separable, the duals that must be 0 only tend to it.
                duals = torch.where(duals.abs() < eps**0.5 * length / norms[-1], 0, duals)
            duals = _into_domain(term, duals)
        return given, False

    def _newton_step(
        self, duals: Tensor, residual: Tensor, negligible: Callable[[Tensor, float], bool]
    ) -> Tensor:
        """The change of the duals whose gradient is the residual."""
        term, space, _ = self._reduced
        barrier, eps = term.loss.barrier_weights(duals), torch.finfo(duals.dtype).eps
        if barrier is None:
            precondition, ridge = self._fixed_system
        else:
            precondition, ridge = self._system(term.loss.diagonal(duals, barrier))

        def change(step: Tensor) -> Tensor:
            scores = term.scores(step[:, :-1], step[:, -1])
            return scores if barrier is None else term.loss.hessian_times(duals, barrier, scores)

        def times(step: Tensor) -> Tensor:
            image = with_bias(*term.gradient(change(step))).addcmul_(ridge, step)
            return with_bias(space.project(image[:, :-1]), image[:, -1])

        def inner(first: Tensor, second: Tensor) -> float:
            return float(term.ranks.first((first * second).sum()))

        step, solutions = 0 * residual, conjugate_gradients(times, precondition, residual, inner)
        for found in islice(solutions, 1, CONJUGATE_GRADIENT_STEPS):
            # With all of an output's duals at their bounds there is no solution: steps explode.
            if not found.error < 1 / eps:
                break
            step = found.x
            if found.error <= eps or negligible(found.residual, 1):
                break
        return change(step)

    @cached_property
    def _fixed_system(self) -> tuple[Operator, Tensor]:
        return self._system(None)

    def _system(self, barrier: Tensor | None) -> tuple[Operator, Tensor]:
        """A preconditioner, and a tiny ridge that keeps the steps from chasing rounding errors."""
        term, space, _ = self._reduced
        design, weights = term.design, term.loss.weights
        weights = weights if barrier is None else weights * barrier
        totals = design.output_sums(weights)
        sizes = totals[:, None] * (feature_scales(term.squares) / term.task_weights.mean())
        ridge = torch.finfo(totals.dtype).eps ** 0.75 * with_bias(sizes, totals)
        first, *others = space.blocks or [None]
        if not others and first and first.entries is None and first.basis is not None:
            fits = design.n_features**2 <= PRECONDITIONER_ENTRIES
            if fits and first.basis.shape[1] == 1 < design.n_grams(weights):
                return _tied_preconditioner(term, weights, first.basis, ridge[:, :-1]), ridge
        narrowed = any(block.entries is not None for block in space.blocks)
        count = design.n_outputs if narrowed else design.n_grams(weights)
        if count * design.n_features**2 > PRECONDITIONER_ENTRIES:
            return lambda r: with_bias(
                space.project(divide_or_zero(r[:, :-1], sizes)), divide_or_zero(r[:, -1], totals)
            ), ridge

        grams = term.grams() if barrier is None else design.grams(weights)
        gram = GramCurvature(grams, design.center is not None)
        inverses = [
            gram.subspace_inverse(block, DAMPING * sizes if block.projection else ridge[:, :-1])
            for block in space.blocks
        ]

        def precondition(residual: Tensor) -> Tensor:
            reduced = gram.reduce(residual[:, :-1], residual[:, -1])
            weight = sum((inverse(reduced) for inverse in inverses), torch.zeros_like(reduced))
            return with_bias(weight, gram.bias_step(weight, -residual[:, -1]))

        return precondition, ridge


def _tied_preconditioner(term: DataTerm, weights: Tensor, basis: Tensor, ridge: Tensor) -> Operator:
    """The inverse Hessian where all outputs move along one `basis` vector, as the tasks' mean does.

    It takes one Gram matrix, and not one for each output.
    """
    design, shares = term.design, basis.square()
    sums, totals = design.adjoint(weights.expand(len(design.outputs), design.length))
    means = divide_or_zero(sums, totals[:, None])
    gram = design.summed_gram(weights * design.per_tile(shares[:, 0]))
    shift = (gram.diagonal() * torch.finfo(gram.dtype).eps ** 0.8).maximum((shares * ridge).sum(0))
    gram = gram.addmm_((shares * sums).T, means, alpha=-1)
    gram.diagonal().add_(shift.where(shift > 0, 1))
    factor, failed = torch.linalg.cholesky_ex(gram)
    solve = pseudo_invert_psd(gram).mm if failed else partial(solve_factored, factor)

    def precondition(residual: Tensor) -> Tensor:
        reduced = residual[:, :-1] - residual[:, -1:] * means
        weight = basis @ solve(reduced.T @ basis).T
        return with_bias(weight, divide_or_zero(residual[:, -1], totals) - (weight * means).sum(1))

    return precondition


class FreeCone:
    """The directions in which a penalty that demands W ≥ 0 lets the weight grow for free.

    The negative gradient along them must not be positive, and no scaling makes it so. It is set to
    0 where the weight is off its bound or wants to leave it. Near the optimum the rest is negative.

    Attributes:
        space: Their span. Its vectors are constant on sets of entries, as the mean of tasks is.
    """

    def __init__(self, term: DataTerm, penalty: Penalty, null_space: FreeSpace) -> None:
        self._term, self._null_space, like = term, null_space, term.zeros()
        cones = (ask.shared_cone(group, like) for group in penalty.groups)
        self._cones = {part: cone for part, cone in enumerate(cones) if cone and cone.blocks}
        self.space = reduce(operator.or_, self._cones.values(), FreeSpace())

    def project(self, duals: Tensor, parts: Tensor) -> tuple[Tensor, Tensor, bool, FreeSpace]:
        """As `DualProjector.project`, and the directions in which the gradient is now 0."""
        term, cone, whole = self._term, self.space, self.space | self._null_space
        neg_gradient = cone.project(term.gradient(duals)[0].neg_())
        moved = parts[list(self._cones)].sum(0) + neg_gradient / feature_scales(term.squares)
        # The share of each set's entries that stay at their bound.
        held = cone.project((moved <= 0).to(neg_gradient.dtype))
        loose = held < 0.5 / len(neg_gradient)
        for block in self._null_space.blocks:
            loose = loose | block.features
        for remaining in reversed(range(ROUNDS)):
            space = whole.narrowed(self._agreed(loose)) if remaining else whole
            found, neg_gradient, feasible = DualProjector(term, space).project(duals)
            rising = self._agreed((cone.project(neg_gradient) > 0) & ~loose)
            if not (feasible and rising.any()):
                break
            loose = loose | rising
        return found, neg_gradient, feasible, space

    def _agreed(self, mask: Tensor) -> Tensor:
        return self._term.ranks.first(mask.to(torch.uint8)).bool()


def with_bias(weight: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([weight, bias[:, None]], 1)


def column_norms(term: DataTerm) -> Tensor:
    """The weighted norms of the columns of X as it is stored, and last that of a column of ones."""
    total, squares = term.output_weights.sum(), term.squares * term.design.n_outputs
    if term.design.center is not None:
        squares = squares + total * term.design.scaled(term.design.center).square()
    return torch.cat([squares, total[None]]).sqrt()


def gradient_rounding(sizes: Tensor, space: FreeSpace, margin: float) -> Tensor:
    """A multiple of the rounding error in each column of a gradient with terms of these sizes."""
    limits = margin * sizes
    if any(block.projection for block in space.blocks):
        # Such a projection carries the rounding of the largest feature into all.
        limits[:-1] += 4 * sizes[:-1].amax()
    return limits * (32 * torch.finfo(sizes.dtype).eps)


def _into_domain(term: DataTerm, duals: Tensor) -> Tensor:
    """Clip the duals, after shrinking all by one factor, which keeps their gradient at 0."""
    ratio = term.loss.clip(duals) / duals
    for tiles, _, _ in term.loss.couplings(duals):
        ratio[tiles] = 1
    ratio = torch.where((ratio > 0.5) & (term.loss.weights > 0), ratio, 1)
    factor = -term.ranks.max(-torch.cat([ratio.flatten(), ratio.new_ones(1)]).amin())
    return term.loss.clip(factor * duals)


def _balance(term: DataTerm, duals: Tensor) -> Tensor:
    """Make each output's weighted duals sum to 0, within the conjugate's domain."""
    design, weights, barrier = term.design, term.loss.weights, term.loss.barrier_weights(duals)

    def sums(values: Tensor) -> Tensor:
        return design.per_tile(design.output_sums(values))

    total = sums(weights if barrier is None else weights * barrier)
    shift = divide_or_zero(sums(weights * duals), total)
    if barrier is None:
        return duals - shift
    duals = term.loss.clip(duals.addcmul(barrier, shift, value=-1))
    positive, negative = sums(weights * duals.clamp_min(0)), -sums(weights * duals.clamp_max(0))
    return shrink_heavier_sign(duals, positive, negative)
