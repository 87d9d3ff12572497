"""One matrix for the curvature of many outputs.

Output k's Hessian is Σ_i h_ik·x_i·x_iᵀ. About the mean of its own rows under h, which the bias
takes up, it is modelled as `totals_k` times one covariance that all outputs share. Those means
matter: a class's rows lie far from the others', in what would be its stiffest direction.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl._numerics import divide_or_zero, eigh_psd, kernel_device
from torchmtl.data import SparseMatrix, panels
from torchmtl.solvers._curvature._classes import ClassAxes, Classes
from torchmtl.solvers._curvature._forms import feature_scales
from torchmtl.solvers._objective import DataTerm, Iterate, RowBlock, RowBlocks

# The rows that are sampled: so many for each feature and for each output, if there are as many.
ROWS_FOR_A_FEATURE, ROWS_FOR_AN_OUTPUT = 24, 100
# Classes get axes of their own with at most this many for each feature, and so many rows for each.
CLASSES_FOR_A_FEATURE, ROWS_FOR_A_CLASS = 1, 8
# Above this share of the rows, gathering a sample costs more than it saves.
GATHERED = 0.7
# Each output's own covariance differs from the shared one, so that is trusted to this power only.
TRUST = 0.75
# Where the steps' metric is within this factor of the features' own, one decomposition serves both.
ALIKE = 30.0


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
        x, bending = block.x, _bending(block, block.scores(*affine), confusion)
        own_totals = bending.sum(1)
        totals += own_totals
        if voices is None:
            # Every output has about an equal say in the spread, however rare its label.
            first = ranks.sum(totals)
            voices = divide_or_zero(torch.ones_like(first), first + 0.01 * first.median())
        if isinstance(x, SparseMatrix):
            sums += x.transposed_times(bending)
            if center is not None:
                sums.addr_(own_totals, center, alpha=-1)
            if spread_ndim:
                second += x.squares(voices @ bending, center)
            continue
        x = x.clone() if center is None else x - center
        sums.addmm_(bending, x)
        if spread_ndim == 2:
            x = x.mul_((voices @ bending).sqrt()[:, None])
            for panel in panels(0, size):
                second[panel, : panel.stop].addmm_(x[:, panel].T, x[:, : panel.stop])
        elif spread_ndim == 1:
            second.addmv_(x.square_().T, voices @ bending)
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
    most = min(CLASSES_FOR_A_FEATURE * max(term.design.n_features, 128), rows / ROWS_FOR_A_CLASS)
    return len(term.widths) == 1 and 2 < count <= most


def _evened(term: DataTerm, totals: Tensor) -> Tensor:
    """The totals, with those of classes and labels taken halfway to their mean.

    A rare one's curvature comes from few rows, so its largest values lie further above its average.
    """
    classifies = term.summary.for_each_strip(lambda block: block.classifies, totals)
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
    bending = loss.map(
        lambda own, p: p.addcmul_(p, p, value=-1) if own.loss.multiclass else p, curvature
    )
    return bending.clamp_min_(0).mul_(loss.weights)


def spread_scales(spread: Tensor) -> Tensor:
    """A positive size for each feature. One that is only rounding dust gets a typical size."""
    variances = (spread.diagonal() if spread.ndim == 2 else spread).clamp_min(0)
    scales = feature_scales(variances)
    typical = scales.median()
    return torch.where(scales > typical * torch.finfo(scales.dtype).eps ** 2, scales, typical)


class SharedBasis:
    """Coordinates in which both the shared covariance and the steps' metric are diagonal.

    Attributes:
        metric: `(n_features,)`. It becomes the identity.
        values: The covariance becomes this diagonal.
    """

    def __init__(self, spread: Tensor, metric: Tensor, noise: float) -> None:
        self.metric, scales = metric, spread_scales(spread)
        root = metric.sqrt()
        if spread.ndim == 1:
            self.values, self._steps, self._gradients = scales / metric, root, 1 / root
            return
        ratio = metric / scales
        alike = bool(ratio.amax() <= ALIKE * ratio.amin())
        unit = root if alike else scales.sqrt()
        values, vectors = eigh_psd(spread / unit / unit[:, None])
        mean = values.mean().clamp_min(torch.finfo(values.dtype).eps)
        floor = values[-1] * torch.finfo(values.dtype).eps ** 0.75 + noise * mean
        values = values.clamp_min(floor) ** TRUST
        values = values * (mean / values.mean())
        if not alike:
            # The SVD of a factor resolves a range of values that its square's eigh would not.
            factor = (unit / root)[:, None] * vectors * values.sqrt()
            vectors, singular, _ = torch.linalg.svd(factor.to(kernel_device(factor.device)))
            vectors, values = vectors.to(factor.device), singular.square().to(factor.device)
        self.values = values
        self._steps, self._gradients = vectors * root[:, None], vectors / root[:, None]

    def of_step(self, step: Tensor) -> Tensor:
        return _times(step, self._steps)

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return _times(gradient, self._gradients)

    def to_step(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, self._gradients, transposed=True)

    def to_gradient(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, self._steps, transposed=True)


def _times(rows: Tensor, matrix: Tensor, transposed: bool = False) -> Tensor:
    if matrix.ndim == 1:
        return rows * matrix
    return rows @ (matrix.T if transposed else matrix)


class SharedCurvature:
    """The model's Hessian, which is `diagonal` in coordinates `(n_outputs, n_features + 1)`.

    The last coordinate is the change of an output's score at its own mean. The rows are along
    `axes`, which for a softmax may mix its classes.
    """

    def __init__(self, moments: Moments, basis: SharedBasis, classes: Classes) -> None:
        self.basis, self.totals, self.means = basis, moments.totals, moments.means
        self.axes: Classes | ClassAxes = classes
        if moments.confusion is not None:
            self.axes = ClassAxes(moments.confusion, moments.totals)
            self.totals = self.axes.totals
        self.diagonal = self.totals[:, None] * pad(basis.values, (0, 1), value=1.0)

    def of_step(self, weight: Tensor, bias: Tensor) -> Tensor:
        at_mean = bias + (weight * self.means).sum(-1)
        return self.axes.turn(torch.cat([self.basis.of_step(weight), at_mean[..., None]], -1))

    def of_gradient(self, weight: Tensor, bias: Tensor) -> Tensor:
        weight = self.basis.of_gradient(self.reduce(weight, bias))
        return self.axes.turn(torch.cat([weight, bias[..., None]], -1))

    def to_step(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self.axes.back(coordinates)
        weight = self.basis.to_step(coordinates[..., :-1])
        return weight, self.bias_step(weight, coordinates[..., -1])

    def to_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self.axes.back(coordinates)
        bias = coordinates[..., -1]
        return self.reduce(self.basis.to_gradient(coordinates[..., :-1]), -bias), bias

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """The gradient in the weight once the bias follows it."""
        return gradient.addcmul(bias_gradient[..., None], self.means, value=-1)

    def bias_step(self, weight_step: Tensor, at_mean: Tensor) -> Tensor:
        return at_mean - (weight_step * self.means).sum(-1)

    def reach(self, coordinates: Tensor) -> Tensor:
        """For each output, the standard deviation of the change of its scores under a step."""
        return (self.axes.back(coordinates)[:, :-1].square() @ self.basis.values).sqrt()
