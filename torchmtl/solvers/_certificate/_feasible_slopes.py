"""Slopes that pull on no free direction: neither on the bias nor where the penalty is flat."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import FreeSpace
from torchmtl.solvers._curvature import GramCurvature, feature_scales
from torchmtl.solvers._objective import DataTerm

# A correction may leave the conjugate's domain, and clipping it calls for a smaller one.
ROUNDS = 6
CONJUGATE_GRADIENT_STEPS = 300
# Larger Gram matrices give way to their diagonals as the preconditioner.
PRECONDITIONER_ENTRIES = 2**24
# A subspace that is known only by its projection sees the inverse of the whole Hessian. This share
# of the diagonal keeps the flat directions outside it from dominating.
DAMPING = 0.1

Pair = tuple[Tensor, Tensor]


class SlopeProjector:
    """Corrects slopes as a Newton step in the free directions would."""

    def __init__(self, term: DataTerm, free_space: FreeSpace) -> None:
        self._whole, self._free_space = term, free_space

    def project(self, derivatives: Tensor) -> tuple[Tensor, Tensor, bool]:
        """The corrected slopes, their pull, and whether the correction succeeded."""
        term, feasible = self._whole, True
        has_bias = term.design.center is not None
        if self._free_space.blocks or (has_bias and term.loss.multiclass):
            derivatives, feasible = self._correct(derivatives)
        elif has_bias:
            derivatives = _balance(term, derivatives)
        return derivatives, term.gradient(derivatives)[0].neg_(), feasible

    @cached_property
    def _reduced(self) -> tuple[DataTerm, FreeSpace]:
        """The term and the free space on the features that have a free direction."""
        blocks = self._free_space.blocks
        is_free = self._whole.zeros()[0].bool()
        for block in blocks:
            is_free = is_free | block.features
        if is_free.all():
            return self._whole, self._free_space
        space = FreeSpace(tuple(block.on(is_free) for block in blocks))
        return self._whole.restrict(is_free.nonzero()[:, 0]), space

    @cached_property
    def _column_sizes(self) -> Pair:
        return column_norms(self._reduced[0])

    def _correct(self, derivatives: Tensor) -> tuple[Tensor, bool]:
        term, space = self._reduced
        eps, length = (
            torch.finfo(derivatives.dtype).eps,
            term.inner(derivatives, derivatives).sqrt(),
        )
        limits = [32 * eps * length * size for size in self._column_sizes]
        faint = eps**0.5 * length / self._column_sizes[1]

        # A projection that mixes the features carries the rounding of the largest into all.
        mixed = 4 * limits[0].amax() if any(block.projection for block in space.blocks) else 0

        def negligible(residual: Pair, margin: float) -> bool:
            weight = (residual[0].abs() <= margin * limits[0] + mixed).all()
            bias = (residual[1].abs() <= margin * limits[1]).all()
            return bool(term.ranks.first((weight & bias).to(derivatives.dtype)))

        # Columns that differ only by the rounding of X leave a pull that no correction reaches.
        # It is one that an X within that rounding would not have.
        stored = max(torch.finfo(term.dataset.dtype).eps / (64 * eps), 4)
        for remaining in reversed(range(ROUNDS + 1)):
            weight, bias = term.gradient(derivatives)
            residual = space.project(weight), bias
            if negligible(residual, 4 if remaining > ROUNDS // 2 else stored):
                return derivatives, True
            if remaining:
                derivatives = self._newton_step(derivatives, residual, negligible)
                if remaining < ROUNDS:
                    # Where classes are nearly separable, the slopes that must be 0 only tend to it.
                    derivatives = torch.where(derivatives.abs() < faint, 0, derivatives)
                derivatives = _into_domain(term, derivatives)
        return derivatives, False

    def _newton_step(
        self, derivatives: Tensor, residual: Pair, negligible: Callable[[Pair, float], bool]
    ) -> Tensor:
        """Cancel the residual by preconditioned conjugate gradients."""
        term, space = self._reduced
        room = term.loss.room(derivatives)
        precondition, ridge = (
            self._fixed_system
            if room is None
            else self._system(term.loss.diagonal(derivatives, room))
        )
        corrected, direction = derivatives, precondition(residual)
        energy = first_energy = _dot(residual, direction)
        for _ in range(CONJUGATE_GRADIENT_STEPS):
            change = term.scores(*direction)
            if room is not None:
                change = term.loss.bend(derivatives, room, change)
            weight, bias = term.gradient(change)
            image = space.project(weight + ridge[0] * direction[0]), bias + ridge[1] * direction[1]
            length = divide_or_zero(energy, _dot(direction, image))
            residual = residual[0] - length * image[0], residual[1] - length * image[1]
            towards = precondition(residual)
            previous, energy = energy, _dot(residual, towards)
            # Where an output's slopes have no room at all there is no solution, and steps explode.
            eps = torch.finfo(energy.dtype).eps
            sound = eps * energy < first_energy
            corrected = corrected - torch.where(sound, length, 0) * change
            going = sound & (length > 0) & (energy > eps * first_energy)
            if not term.ranks.first(going.to(energy.dtype)) or negligible(residual, 1):
                break
            ratio = energy / previous
            direction = towards[0] + ratio * direction[0], towards[1] + ratio * direction[1]
        return corrected

    @cached_property
    def _fixed_system(self) -> tuple[Callable[[Pair], Pair], Pair]:
        return self._system(None)

    def _system(self, room: Tensor | None) -> tuple[Callable[[Pair], Pair], Pair]:
        """A preconditioner, and a tiny ridge that keeps the steps from chasing rounding errors."""
        term, space = self._reduced
        design = term.design
        weights = term.loss.weights if room is None else term.loss.weights * room
        totals = design.output_sums(weights)
        sizes = totals[:, None] * (feature_scales(term.squares) / term.task_weights.mean())
        tiny = torch.finfo(totals.dtype).eps ** 0.75
        ridge = tiny * sizes, tiny * totals
        narrowed = any(block.entries is not None for block in space.blocks)
        count = design.n_outputs if narrowed else design.n_grams(weights)
        if count * design.n_features**2 > PRECONDITIONER_ENTRIES:
            return lambda r: (
                space.project(divide_or_zero(r[0], sizes)),
                divide_or_zero(r[1], totals),
            ), ridge

        grams = term.grams() if room is None else design.grams(weights)
        curvature = GramCurvature(grams, design.center is not None)
        inverses = [
            curvature.subspace_inverse(block, DAMPING * sizes if block.projection else ridge[0])
            for block in space.blocks
        ]

        def precondition(residual: Pair) -> Pair:
            reduced = curvature.reduce(*residual)
            weight = sum((inverse(reduced) for inverse in inverses), torch.zeros_like(reduced))
            return weight, curvature.bias_step(weight, -residual[1])

        return precondition, ridge


def column_norms(term: DataTerm) -> Pair:
    """The norms that the rounding errors of a gradient and a bias's are proportional to."""
    total, squares = term.output_weights.sum(), term.squares * term.design.n_outputs
    if term.design.center is not None:
        squares = squares + total * term.design.scaled(term.design.center).square()
    return squares.sqrt(), total.sqrt()


def _dot(first: Pair, second: Pair) -> Tensor:
    return (first[0] * second[0]).sum() + first[1].dot(second[1])


def _into_domain(term: DataTerm, derivatives: Tensor) -> Tensor:
    """Clip slopes, after shrinking all by one factor, which keeps their pull at 0."""
    clipped = term.loss.clip(derivatives)
    ratio = clipped / derivatives
    for tiles, _, _ in term.loss.couplings(derivatives):
        ratio[tiles] = 1
    ratio = torch.where((ratio > 0.5) & (term.loss.weights > 0), ratio, 1)
    factor = -term.ranks.max(-torch.cat([ratio.flatten(), ratio.new_ones(1)]).amin())
    return term.loss.clip(factor * derivatives)


def _balance(term: DataTerm, derivatives: Tensor) -> Tensor:
    """Make each output's weighted slopes sum to 0, within the conjugate's domain."""
    design, weights = term.design, term.loss.weights
    room = term.loss.room(derivatives)
    total_room = design.output_sums(weights if room is None else weights * room)
    shift = design.per_tile(divide_or_zero(design.output_sums(weights * derivatives), total_room))
    if room is None:
        return derivatives - shift
    derivatives = term.loss.clip(derivatives.addcmul(room, shift, value=-1))
    # What clipping has left is removed by shrinking the slopes of the heavier sign.
    up, down = derivatives.clamp_min(0), derivatives.clamp_max(0)
    ups, downs = design.output_sums(weights * up), -design.output_sums(weights * down)
    lighter = ups.minimum(downs)
    up.mul_(design.per_tile(divide_or_zero(lighter, ups)))
    return up.addcmul_(down, design.per_tile(divide_or_zero(lighter, downs)))
