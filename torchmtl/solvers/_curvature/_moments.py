"""The rows' moments under the loss's curvature, from a sample of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.data import SparseMatrix, panels
from torchmtl.solvers._objective import DataTerm, Iterate, RowBlock, RowBlocks

# The rows that are sampled: so many for each feature and for each output, if there are as many.
ROWS_FOR_A_FEATURE, ROWS_FOR_AN_OUTPUT = 24, 100
# Classes get axes of their own if few or no more than the features, with so many rows each.
FEW_CLASSES, ROWS_FOR_A_CLASS = 128, 8
# Above this share of the rows, gathering a sample costs more than it saves.
GATHERED = 0.7


@dataclass(frozen=True)
class Moments:
    """The rows' moments under the loss's curvature at one point, in the design's units.

    Attributes:
        totals: `(n_outputs,)`, each output's sum of curvature.
        means: `(n_outputs, n_features)`; zeros without a bias.
        spread: The covariance about those means, or its diagonal; None if it was not asked for.
        noise: The size of a correlation matrix's eigenvalues below which the sample says nothing.
        confusion: Σ_i p_i·p_iᵀ, where the outputs are the classes of one task and that is cheap.
    """

    totals: Tensor
    means: Tensor
    spread: Tensor | None
    noise: float
    confusion: Tensor | None


def measure(term: DataTerm, blocks: RowBlocks, point: Iterate, spread_ndim: int | None) -> Moments:
    """The moments from a sample of the rows, with a spread of one or two dimensions, or none."""
    design, affine, bias = blocks.design, blocks.affine(point.weight, point.bias), point.bias
    size, ranks = design.n_features, design.ranks
    center = None if design.center is None else design.center.to(blocks.dtype)
    wanted = max(
        ROWS_FOR_A_FEATURE * size * bool(spread_ndim), ROWS_FOR_AN_OUTPUT * design.n_outputs
    )
    count, sample = _sample(blocks, max(wanted // ranks.size, 1024))

    totals, sums = torch.zeros_like(affine[1]), affine[0].new_zeros(affine[0].shape)
    second = totals.new_zeros([size] * (spread_ndim or 0))
    confusion = totals.new_zeros(len(totals), len(totals)) if _has_axes(term) else None
    voices = None
    for block in sample:
        x, hessian_weights = block.x, _bending(block, block.scores(*affine), confusion)
        own_totals = hessian_weights.sum(1)
        totals += own_totals
        if voices is None:
            # Every output has about an equal say in the spread, however rare its label.
            first = ranks.sum(totals)
            voices = divide_or_zero(torch.ones_like(first), first + 0.01 * first.median())
        if isinstance(x, SparseMatrix):
            sums += x.transposed_times(hessian_weights)
            if center is not None:
                sums.addr_(own_totals, center, alpha=-1)
            if spread_ndim:
                second += x.squares(voices @ hessian_weights, center)
            continue
        x = x.clone() if center is None else x - center
        sums.addmm_(hessian_weights, x)
        if spread_ndim == 2:
            x = x.mul_((voices @ hessian_weights).sqrt()[:, None])
            for panel in panels(0, size):
                second[panel, : panel.stop].addmm_(x[:, panel].T, x[:, : panel.stop])
        elif spread_ndim == 1:
            second.addmv_(x.square_().T, voices @ hessian_weights)
    if spread_ndim == 2:
        second = second.tril() + second.tril(-1).T
    assert voices is not None

    counts = ranks.sum(bias.new_tensor([count, design.length])).tolist()
    totals, sums = ranks.sum(totals), ranks.sum(sums)
    means = torch.zeros_like(sums) if center is None else divide_or_zero(sums, totals[:, None])
    spread = None
    if spread_ndim:
        between = means * (voices * totals)[:, None]
        # Half is kept back where the outputs are so many that their means could explain all rows.
        between = between * (0.5 if counts[0] < 4 * design.n_outputs else 1.0)
        own = between.T @ means if spread_ndim == 2 else (between * means).sum(0)
        spread = design.scaled(divide_or_zero(ranks.sum(second) - own, voices.dot(totals)))
        spread = design.scaled(spread.T if spread_ndim == 2 else spread)
    totals = _evened(term, totals * (counts[1] / counts[0]))
    floor = 1e-3 * totals.median() + 1e-6 * totals.mean() + torch.finfo(totals.dtype).tiny ** 0.5
    noise = 0.1 * min(size / counts[0], 1.0) ** 2
    confusion = None if confusion is None else ranks.sum(confusion) * (counts[1] / counts[0])
    return Moments(totals + floor, design.scaled(means), spread, noise, confusion)


def _has_axes(term: DataTerm) -> bool:
    count, rows = term.design.n_outputs, term.n_scores / term.design.n_outputs
    most = min(max(term.design.n_features, FEW_CLASSES), rows / ROWS_FOR_A_CLASS)
    return len(term.widths) == 1 and 2 < count <= most


def _evened(term: DataTerm, totals: Tensor) -> Tensor:
    """The totals, with those of classes and labels taken halfway to their mean.

    A rare one's curvature comes from few rows, so its largest values lie further above its average.
    """
    classifies = term.summary.for_each_tile(lambda block: block.classifies, totals)
    weights = term.output_weights.to(totals.dtype) * classifies
    rate = divide_or_zero((totals * (weights > 0)).sum(), weights.sum())
    return torch.where(weights > 0, (totals * rate * weights).sqrt(), totals)


def _sample(blocks: RowBlocks, wanted: int) -> tuple[int, Iterable[RowBlock]]:
    """A number of rows, and their blocks: the same on every device, whatever the random state."""
    design = blocks.design
    # A sample of a sparse X would miss its rare features.
    if wanted > GATHERED * design.length or isinstance(design.matrix, SparseMatrix):
        return design.length, blocks
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(design.length, generator=generator, device="cpu")[:wanted]
    order = order.to(design.outputs.device)
    return wanted, (blocks.take(order[part].sort().values) for part in blocks.chunks(wanted))


def _bending(block: RowBlock, scores: Tensor, confusion: Tensor | None) -> Tensor:
    """The diagonal of the loss's Hessian in the scores, weighted. The rest adds to `confusion`."""
    loss = block.loss
    curvature = loss.curvature(scores, 1.0)
    if confusion is not None:
        confusion.addmm_(curvature * loss.weights, curvature.T)
    hessian_weights = loss.map(
        lambda own, p: p.addcmul_(p, p, value=-1) if own.loss.multiclass else p, curvature
    )
    return hessian_weights.clamp_min_(0).mul_(loss.weights)
