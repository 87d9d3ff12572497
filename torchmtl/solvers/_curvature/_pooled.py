"""One Hessian over the features for all outputs: the mean of theirs."""

from torch import Tensor

from torchmtl.solvers._curvature._forms import (
    Curvature,
    DiagonalCurvature,
    GramCurvature,
    KernelCurvature,
    feature_scales,
)
from torchmtl.solvers._objective import DataTerm

COPIES, KERNEL_FROM = 5, 2e7


def pooled_curvature(
    term: DataTerm, weights: Tensor, memory_limit: float
) -> tuple[Curvature, float]:
    """The mean Hessian of ½ Σ weights·z² in the cheapest form that fits, and its cost."""
    design, bias = term.design, term.design.center is not None
    size, length, entries = design.n_features, design.length, memory_limit / weights.element_size()
    is_shared = design.tiles_are_outputs and design.n_grams(weights[:1]) == 1
    is_cached = weights is term.loss.weights and design.n_grams(weights) == 1
    pooled = weights.mean(0, keepdim=True) if is_shared else weights

    is_wide = length < 0.7 * size and size**3 > KERNEL_FROM and not term.ranks.distributed
    if is_shared and is_wide and COPIES * length * (length + 0.6 * size) <= entries:
        rows = design.tile_rows(slice(None)).to(weights.dtype)
        return KernelCurvature(rows, pooled, bias), length**2 * (size + length)
    if (design.n_grams(pooled) + 1) * COPIES / 2 * size**2 <= entries:
        grams = term.grams() if is_cached else design.grams(pooled)
        rows_cost = term.n_scores / (design.n_outputs if is_shared else 1) * size**2 / 2
        return GramCurvature(grams.mean(0, keepdim=True), bias), rows_cost + size**3
    totals = design.output_sums(weights).mean(0, keepdim=True)
    return DiagonalCurvature(feature_scales(design.squares(weights))[None], totals), 0.0
