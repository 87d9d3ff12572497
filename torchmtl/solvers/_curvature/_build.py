"""Building the Hessian in the form that the plan has chosen."""

from dataclasses import replace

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
from torchmtl.solvers._curvature._offset import OffsetCurvature
from torchmtl.solvers._objective import DataTerm

POWER_STEPS = 30


def fixed_curvature(term: DataTerm, form: str, means: Tensor | None = None) -> Curvature:
    """The Hessian of ½ Σ weights·z². Any `means` of the columns are split off."""
    if form == "diagonal":
        return _diagonal_bound(term)
    return _by_output(term, form, means, term.loss.weights)


def _diagonal_bound(term: DataTerm) -> Curvature:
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


def local_curvature(
    term: DataTerm, form: str, means: Tensor | None, curvature: Tensor, derivatives: Tensor
) -> Curvature:
    """The Hessian at these second and first derivatives. Squared-loss outputs have the same."""
    design, weights = term.design, term.loss.weights * curvature
    if form != "coupled":
        return _by_output(term, form, means, weights)
    grams, bias = design.grams(weights), design.center is not None
    first, *rest = (design.coupled_gram(*coupling) for coupling in term.loss.couplings(derivatives))
    return CoupledCurvature(grams, sum(rest, first), bias)


def mean_curvature(term: DataTerm, form: str, weights: Tensor) -> Curvature:
    """One matrix for all outputs: the mean of their Hessians of ½ Σ weights·z²."""
    design, bias = term.design, term.design.center is not None
    if form == "diagonal":
        totals = design.output_sums(weights).mean(0, keepdim=True)
        return DiagonalCurvature(feature_scales(design.squares(weights))[None], totals)
    if design.shares_rows and len(weights) > 1:
        weights = weights.mean(0, keepdim=True)
    if form == "kernel":
        return KernelCurvature(design.tile_rows(slice(None)).to(weights.dtype), weights, bias)
    is_kept = weights is term.loss.weights and design.n_grams(weights) == 1
    grams = term.grams() if is_kept else design.grams(weights)
    return GramCurvature(grams.mean(0, keepdim=True), bias)


def least_squares_outputs(term: DataTerm) -> Tensor | None:
    """Beside other losses, the outputs under the squared loss, if several share one Hessian."""
    design, loss = term.design, term.summary
    if len(loss.blocks) == 1 or not design.shares_rows:
        return None
    mask = loss.for_each_tile(
        lambda b: b.loss.of_residual_norm and b.loss.smooth, term.output_weights
    )
    weights = loss.weights.expand(len(mask), -1)[mask := mask.bool()]
    differ = term.total(bool((weights != weights[:1]).any()))
    return mask if 1 < len(weights) < len(mask) and not differ else None


def _by_output(term: DataTerm, form: str, means: Tensor | None, weights: Tensor) -> Curvature:
    design = term.design if means is None else replace(term.design, center=means)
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
