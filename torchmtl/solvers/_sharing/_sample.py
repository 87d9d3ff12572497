"""Each task's labels side by side, and their likelihood as Gaussian observations."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.data import Dataset, lay_out
from torchmtl.solvers._objective import DataTerm
from torchmtl.solvers._plan import sharing_sample_size
from torchmtl.solvers._sharing._columns import OutputBatch, OutputColumns, batches_of
from torchmtl.solvers._sharing._variances import common_prior


class LabelSample:
    """Up to a number of labels for each output. Scores are in each output's `unit`.

    Attributes:
        complete: Whether it holds all labels.
        overlaps: Whether some row has labels of several tasks.
        rows: `(outputs or 1, labels)`, each label's row of X.
        weights: `(outputs, labels)`, with a mean of 1 over an output's labels, and 0 beyond them.
        task: Each output's task.
        n_labels: Each output's number of labels in the whole data.
        classifies: The outputs whose noise the loss fixes. That of the others is estimated.
        kinds: The outputs of classes, of counts and of measurements, where there are any.
        unit: A measurement's standard deviation, pooled where the tasks agree; else 1.
        dispersion: The loss of one label over its negative log likelihood at a noise of 1.
    """

    def __init__(self, term: DataTerm) -> None:
        dataset, design = term.dataset, term.design
        self.design, self._label_counts = design, term.label_counts
        has = ~dataset.counted_targets().isnan()
        has &= (term.task_weights > 0)[slice(None) if has.ndim == 2 else dataset.task_index]
        rows, counts = _rows_by_task(has, dataset)
        size = sharing_sample_size(term, rows.shape[1])
        self.complete, rows = size == rows.shape[1], rows[:, :size]
        is_real = torch.arange(rows.shape[1], device=rows.device) < counts[:, None]
        labels = _on_rows(dataset, rows, is_real)
        layout = lay_out(labels, term.widths, design.center is not None, term.ranks)
        small = DataTerm(labels, layout, term.losses, "sum")

        self.task, self._loss = layout.source, small.loss
        self.rows = rows[:1] if torch.equal(rows, rows[:1].expand_as(rows)) else rows[self.task]
        weights = small.loss.weights.expand(design.n_outputs, rows.shape[1])
        self.counts = (weights > 0).sum(1).to(weights.dtype)
        self.n_labels = counts[self.task].to(weights.dtype)
        self.batches = batches_of(is_real.sum(1)[self.task], design.n_features)
        self.overlaps = bool(has.ndim == 2 and has.sum(1).amax() > 1)
        self._totals = weights.sum(1)
        self.weights = weights * divide_or_zero(self.counts, self._totals)[:, None]
        self.classifies = small.loss.for_each_tile(lambda b: b.loss.classifies, self.counts) > 0
        is_log = small.loss.for_each_tile(lambda b: b.loss.least_at_infinity, self.counts) > 0
        self._measures = ~(is_log | self.classifies)
        kinds = self.classifies, is_log & ~self.classifies, self._measures
        self.kinds = [kind.nonzero()[:, 0] for kind in kinds if kind.any()]
        self.quadratic = small.loss.quadratic

        # A class that never occurs counts as half an occurrence.
        bias, reach = small.null_fit.bias, (2 * self.counts + 1).log()
        bias = torch.where(self._measures, bias, bias.maximum(-reach))
        bias = torch.where(self.classifies, bias.minimum(reach), bias)
        self.unit = self.dispersion = torch.ones_like(bias)
        targets, h = self.observations(bias[:, None].expand_as(weights))
        self.unit = self._units(targets - bias[:, None], h)
        curvature = divide_or_zero(h.sum(1), self.counts).masked_fill(self.counts == 0, 1)
        self.dispersion = torch.where(self._measures, curvature * self.unit**2, 1)
        self.start = (bias / self.unit)[:, None].expand_as(weights)

    def _units(self, residuals: Tensor, h: Tensor) -> Tensor:
        half = (self.counts - int(self.design.center is not None)) / 2
        squares = (h * residuals.square()).sum(1) / h.sum(1) * self.counts / (2 * half)
        logs = squares.log() - half.digamma() + half.log()
        logs, errors = logs.masked_fill(~self._measures, torch.nan), half.polygamma(1)
        mean, spread = common_prior(logs, errors, 1.0)
        # Units that differ only by chance would blur a common weight.
        differs = logs.isfinite() & (spread > errors)
        logs = torch.where(differs, mean.lerp(logs, spread / (spread + errors)), mean)
        return torch.where(self._measures, (logs / 2).exp(), 1)

    def observations(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Laplace's approximation at these scores: the targets and their precisions."""
        unit, loss = self.unit[:, None], self._loss
        z = (scores * unit).masked_fill(self.weights == 0, 0)
        derivatives = loss.derivatives(z)
        curvature = loss.diagonal(derivatives, loss.curvature(z, 1.0).expand_as(z))
        curvature = curvature.clamp_min(torch.finfo(z.dtype).eps ** 0.5)
        h = self.weights * curvature * (self.unit**2 / self.dispersion)[:, None]
        return (z - derivatives / curvature).masked_fill(h == 0, 0) / unit, h

    def loss(self, scores: Tensor, noise: Tensor) -> float:
        """The negative log likelihood at these scores, up to a constant."""
        z = (scores * self.unit[:, None]).masked_fill(self.weights == 0, 0)
        values = self._loss.task_values(z)[self.task]
        return float(divide_or_zero(values * self.counts, self._totals) @ self.in_nats(noise))

    def in_nats(self, noise: Tensor) -> Tensor:
        """The factor from each output's loss to its share of its task's log likelihood."""
        return 1 / (self.dispersion * noise * self.task.bincount()[self.task])

    def label_weight(self, term: DataTerm) -> Tensor:
        """The mean weight of each output's labels in a term of all the labels, or of some."""
        share = divide_or_zero(term.label_counts, self._label_counts)[self.task]
        weight = divide_or_zero(term.output_weights, self.n_labels * share)
        return torch.where(weight > 0, weight, weight.amax())

    def step(self, scores: Tensor, new: Tensor) -> Tensor:
        """A Newton step on the scores, short enough to converge without a line search."""
        change = torch.where(self._measures[:, None], new - scores, (new - scores).clamp(-2, 2))
        # The classes of a softmax all move at once, which would overshoot by up to a factor of 2.
        return scores + change * (0.6 if self._loss.multiclass else 1.0)

    def features(self, scale: Tensor) -> OutputColumns:
        """The design's features, each times its scale."""
        design = self.design
        scale = design.scaled(scale)

        def of(batch: OutputBatch) -> Tensor:
            rows = design.matrix.rows(batch.take(self.rows))
            return rows * scale if design.center is None else (rows - design.center).mul_(scale)

        return OutputColumns(of, design.n_features, self.batches, alike=len(self.rows) == 1)

    def scores_of(self, weight: Tensor) -> Tensor:
        """`(rows of X, rows of the weight)`: the scores of the centred features."""
        design, weight = self.design, self.design.scaled(weight)
        scores = design.matrix.times(weight).T
        return scores if design.center is None else scores - weight @ design.center


def shuffled(count: int, device: torch.device) -> Tensor:
    """A permutation that is the same in every solve, and leaves the user's random state alone."""
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(count, generator=generator, device="cpu").to(device)


def _rows_by_task(has: Tensor, dataset: Dataset) -> tuple[Tensor, Tensor]:
    """Each task's labelled rows in a random order, padded with other rows, and their number."""
    order = shuffled(len(has), has.device)
    if dataset.task_index is None:
        counts = has.sum(0)
        places = (~has[order].T).to(torch.uint8).argsort(dim=1, stable=True)
        return order[places[:, : int(counts.max())]], counts
    task = dataset.task_index.masked_fill(~has, dataset.n_tasks)
    counts = task.bincount(minlength=dataset.n_tasks)[: dataset.n_tasks]
    starts = counts.cumsum(0) - counts
    places = starts[:, None] + torch.arange(int(counts.max()), device=has.device)
    return order[task[order].argsort(stable=True)][places.clamp_max(len(has) - 1)], counts


def _on_rows(dataset: Dataset, rows: Tensor, is_real: Tensor) -> Dataset:
    """Those labels as a table with one column for each task, and a feature of zeros."""

    def table(values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values[rows.T]
        return values.expand(dataset.y.shape).gather(0, rows.T)

    y = table(dataset.targets).masked_fill(~is_real.T, torch.nan)
    soft = map(dataset.probabilities_of, range(len(rows))) if dataset.probabilities else ()
    return replace(
        dataset,
        features=y.new_zeros(len(y), 1),
        y=y,
        task_index=None,
        sample_weight=None if dataset.sample_weight is None else table(dataset.sample_weight),
        task_weight=None,
        probabilities=tuple(p if p is None else p[rows[task]] for task, p in enumerate(soft)),
    )
