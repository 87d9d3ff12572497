"""One fold: the term to train on, and the scores of solutions on the rows held out."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, solving
from torchmtl._warnings import DataWarning, warn
from torchmtl.data import Dataset, Ranks
from torchmtl.losses import task_factors
from torchmtl.selection._folds import Fold
from torchmtl.selection._ridge_path import RidgePath
from torchmtl.solvers import DataTerm, LinearModel, predict, term_of

if TYPE_CHECKING:
    from torchmetrics import Metric

# A block of held-out rows has about this many features and scores.
BLOCK_ENTRIES = 2**21

# A model, in the units of X.
WeightAndBias = tuple[Tensor, Tensor]


class HeldOut:
    """A fold of a term. Training gives the other rows a weight of 0, so X is not copied for it.

    A task that the fold cannot learn is not scored.
    """

    def __init__(self, whole: DataTerm, fold: Fold, number: int) -> None:
        dataset, self._whole, self._copies = whole.dataset, whole, fold.test
        weights = dataset.sample_weight
        if weights is None:
            weights = torch.ones_like(fold.train, dtype=whole.task_weights.dtype)
        try:
            self.train = whole.reweighted(_times_rows(weights, fold.train))
        except ValueError:
            raise ValueError(f"Fold {number} has no label to train on; give fewer folds.") from None

        self._trained, held_out = self.train.task_weights > 0, fold.test > 0
        self._rows = (held_out & dataset.has_label(self._trained)).nonzero()[:, 0]
        if whole.total(len(self._rows)):
            return
        if not whole.total(int((held_out & dataset.has_label()).sum())):
            raise ValueError(f"Fold {number} has no label to test on; give fewer folds.")
        raise ValueError(
            f"Fold {number} holds out only tasks that it has no rows to train on, so it can score "
            "nothing. Give cv or groups that split each task's rows, as cv=5 does; a splitter "
            "needs shuffle=True where the rows are sorted by task."
        )

    def losses(
        self, models: Sequence[WeightAndBias] | RidgePath, count: int
    ) -> tuple[Tensor, Tensor]:
        """For each of `count` models, the mean loss of a held-out label: of all, and of each task.

        The first weighs the tasks as the objective does. The second is NaN for a task without any.
        """
        whole = self._whole
        has_bias = whole.design.center is not None
        with solving(whole.task_weights.device):
            counts = torch.zeros_like(whole.task_weights)
            sums = counts.new_zeros(count, len(counts))
            for block, copies in self._blocks() if len(self._rows) else ():
                weights = block.sample_weight
                weights = (
                    copies.to(counts.dtype) if weights is None else _times_rows(weights, copies)
                )
                block = replace(block, sample_weight=weights)
                test = term_of(block, whole.losses, "sum", has_bias, Ranks())
                counts += test.label_counts
                sums += torch.stack(list(_each_models_sums(test, models)))
            counts = whole.ranks.sum(counts)
            means = divide_or_zero(whole.ranks.sum(sums), counts)
            for own in whole.summary.blocks:
                means[:, own.tasks] = own.loss.pool(means[:, own.tasks])
            # The means hold the tasks' own weights already.
            shares = counts * task_factors(whole.label_counts, whole.reduction)
            task_weight = counts.new_tensor(whole.dataset.task_weight or 1.0)
            mean = torch.where(shares > 0, means * shares, 0).sum(1) / (shares * task_weight).sum()
            return mean, (means / task_weight).where(counts > 0, torch.nan)

    def measure(self, metric: Metric, model: WeightAndBias) -> tuple[float, Tensor | None]:
        """The metric's value, and each task's if it has them.

        A row that is held out several times is given that many times.
        """
        unnamed = LinearModel(*model, self._whole.widths)
        metric.reset()
        with solving(unnamed.weight.device):
            for block, copies in self._blocks():
                scores: Any = predict(unnamed, block.features, block.task_index)
                _update(metric, scores, block, torch.repeat_interleave(copies.long()))
            value = metric.compute()
        if value.numel() != 1:
            raise ValueError(f"metric gives {value.numel()} numbers; choose one that gives one.")
        per_task = getattr(metric, "per_task", None)
        return float(value), per_task() if per_task else None

    def _blocks(self) -> Iterator[tuple[Dataset, Tensor]]:
        """The rows to score, a few at a time, with how often each is held out."""
        dataset, design = self._whole.dataset, self._whole.design
        each = design.matrix.n_entries // max(len(self._copies), 1) + design.n_outputs
        for rows in self._rows.split(max(BLOCK_ENTRIES // each, 1)):
            chosen = torch.zeros_like(self._copies, dtype=torch.bool).index_fill_(0, rows, True)
            block = dataset.take(chosen)
            targets = block.counted_targets()
            if block.task_index is None:
                targets = targets.masked_fill(~self._trained, torch.nan)
            yield replace(block, y=targets), self._copies[rows]


def check_weighs(metric: Metric, term: DataTerm) -> None:
    """Warn if a metric from elsewhere would count labels of unlike weights alike."""
    weights = term.dataset.sample_weight
    if (
        weights is not None
        and not _takes_weights(metric)
        and len(weights[weights > 0].unique()) > 1
    ):
        warn(
            f"{type(metric).__name__}.update takes no sample_weight, so it counts all held-out "
            "labels of positive weight alike. Use one of torchmtl.metrics, or no metric.",
            DataWarning,
        )


def _each_models_sums(
    test: DataTerm, models: Sequence[WeightAndBias] | RidgePath
) -> Iterator[Tensor]:
    if isinstance(models, RidgePath) and models.is_shared and test.layout.tiling is None:
        at_zero = _loss_sums(test, test.design.constant_scores(models.null_bias))
        yield from (at_zero + change for change in models.loss_changes(test))
        return
    for model in models:
        weight, bias = (each.to(test.task_weights) for each in model)
        yield _loss_sums(test, test.scores(weight, test.centered_bias(weight, bias)))


def _loss_sums(test: DataTerm, scores: Tensor) -> Tensor:
    """Each task's weighted sum of the loss, before a loss pools it."""
    sums = [
        own.labels.task_sums(own.loss.value(own.take(scores), own.labels.y))
        for own in test.loss.blocks
    ]
    return sum(sums[1:], sums[0])


def _update(metric: Metric, scores: Tensor, block: Dataset, rows: Tensor) -> None:
    arguments: list[Any] = [scores[rows], block.targets[rows]]
    if block.task_index is not None:
        # A metric knows the tasks by position, unless it was given their names.
        names, task = block.task_names, block.task_index[rows]
        by_name = names is not None and not isinstance(getattr(metric, "tasks", None), range)
        arguments.append(
            [names[t] for t in task.tolist()] if names and by_name and len(task) else task
        )
    if block.sample_weight is not None and _takes_weights(metric):
        metric.update(*arguments, sample_weight=block.sample_weight[rows])
    else:
        metric.update(*arguments)


def _takes_weights(metric: Metric) -> bool:
    return "sample_weight" in inspect.signature(metric.update).parameters


def _times_rows(weights: Tensor, copies: Tensor) -> Tensor:
    return weights * (copies if weights.ndim == 1 else copies[:, None])
