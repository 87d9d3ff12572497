"""Which form of the Hessian suits a problem, what it costs, and building it."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._curvature._forms import (
    CoupledCurvature,
    Curvature,
    DiagonalCurvature,
    GramCurvature,
    KernelCurvature,
    StackedCurvature,
    feature_scales,
)
from torchmtl.solvers._curvature._offset import OffsetCurvature, centered_if_offset
from torchmtl.solvers._objective import DataTerm

# A matrix lives beside its shifted copy, its factor and its inverse.
COPIES = 5
POWER_STEPS = 30
# With fewer right-hand sides than this, a solve waits on memory and costs the same.
FEWEST_SIDES = 8
# A Gram matrix is the more accurate form, and wins while it takes less than this to factorise.
KERNEL_FROM = 2e7
# What an iteration costs beyond its products with X, in multiplications: fixed, and for each score.
FIXED_OVERHEAD = 5e6
SCORE_OVERHEAD = 300


@dataclass(frozen=True)
class Plan:
    """A form of the Hessian, with the multiplications to build and factorise it, and its bytes.

    `refactoring` is the number of solves with it that cost as much as factorising it again.
    """

    form: Literal["gram", "kernel", "coupled"]
    cost: float
    memory: float
    refactoring: float


def step_cost(term: DataTerm) -> float:
    """The multiplications that take as long as one first-order iteration."""
    return 4 * term.product_cost + SCORE_OVERHEAD * term.n_scores + FIXED_OVERHEAD


def plan_curvature(term: DataTerm, fixed: bool, coupled: bool = True) -> Plan:
    """The cheapest form. `fixed` means the labels' own weights, as under the squared loss.

    Without `coupled`, the classes of a task are taken one by one.
    """
    design, weights = term.design, term.summary.weights
    size, length = design.n_features, design.length
    count = design.n_grams(term.loss.weights) if fixed else design.n_outputs
    rows = term.n_scores * count / design.n_outputs
    sides = max(design.n_outputs / count, FEWEST_SIDES)
    each = weights.element_size() * COPIES

    if term.summary.multiclass and coupled and not fixed:
        whole = size * design.n_outputs
        cost = rows * size * size * max(term.widths) / 2 + whole**3
        return Plan("coupled", cost, each * whole**2, whole / (3 * FEWEST_SIDES))
    few_rows = design.tiles_are_outputs and not term.ranks.distributed and length < 0.7 * size
    if few_rows and count * size**3 > KERNEL_FROM:
        designs = design.n_grams(weights[:1])
        cost = designs * length * length * size + count * length**3
        memory = each * (count * length**2 + 0.6 * designs * length * size)
        return Plan("kernel", cost, memory, length / (2 * sides))
    missing = term.n_features_without_gram() if fixed else size
    cost = rows * missing * (size - missing / 2) + count * size**3
    return Plan("gram", cost, each * count * size**2, size / (3 * sides))


def fixed_curvature(term: DataTerm, form: str | Plan) -> Curvature:
    """The Hessian of ½ Σ weights·z²."""
    return _by_output(term, getattr(form, "form", form), term.loss.weights)


def diagonal_bound(term: DataTerm) -> Curvature:
    """A diagonal matrix above that Hessian, from power iteration on each output's own block."""
    scales, totals = feature_scales(term.squares), term.design.output_sums(term.loss.weights)
    totals = totals * (term.design.center is not None)
    weight = term.zeros() + torch.arange(1, len(scales) + 1, device=scales.device).sin()
    weight, bias = weight * scales.rsqrt(), divide_or_zero(torch.ones_like(totals), totals.sqrt())
    for _ in range(POWER_STEPS):
        weight, bias = term.gradient(term.scores(weight, bias))
        weight, bias = weight / scales, divide_or_zero(bias, totals)
        largest = (weight.square() @ scales + bias.square() * totals).sqrt()
        weight, bias = divide_or_zero(weight, largest[:, None]), divide_or_zero(bias, largest)
    largest = 1.1 * largest.clamp_min(1)
    return DiagonalCurvature(largest[:, None] * scales, largest * totals)


def local_curvature(term: DataTerm, form: str, curvature: Tensor, derivatives: Tensor) -> Curvature:
    """The Hessian at these second and first derivatives. Squared-loss outputs have the same."""
    design, weights = term.design, term.loss.weights * curvature
    if form != "coupled":
        return _by_output(term, form, weights)
    grams, bias = design.grams(weights), design.center is not None
    first, *rest = (design.coupled_gram(*coupling) for coupling in term.loss.couplings(derivatives))
    return CoupledCurvature(grams, sum(rest, first), bias)


def least_squares_outputs(term: DataTerm) -> Tensor | None:
    """Beside other losses, the outputs under the squared loss, if several share one Hessian."""
    design, loss = term.design, term.summary
    if len(loss.blocks) == 1 or design.n_grams(loss.weights[:1]) > 1:
        return None
    mask = loss.for_each_tile(lambda b: b.of_residual_norm and b.loss.smooth, term.output_weights)
    weights = loss.weights.expand(len(mask), -1)[mask := mask.bool()]
    differ = term.total(bool((weights != weights[:1]).any()))
    return mask if 1 < len(weights) < len(mask) and not differ else None


def _by_output(term: DataTerm, form: str, weights: Tensor) -> Curvature:
    design = centered_if_offset(term.design) or term.design
    bias, is_own = design.center is not None, design is term.design

    def build(own: Tensor) -> Curvature:
        if form == "kernel":
            return KernelCurvature(design.tile_rows(slice(None)).to(own.dtype), own, bias)
        is_kept = is_own and own is term.loss.weights
        return GramCurvature(term.grams() if is_kept else design.grams(own), bias)

    if weights is term.loss.weights or (mask := least_squares_outputs(term)) is None:
        curvature = build(weights)
    else:
        curvature = StackedCurvature(mask, build(weights[mask][:1]), build(weights[~mask]))
    return curvature if is_own else OffsetCurvature(curvature, design, weights)
