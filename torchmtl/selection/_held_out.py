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
from torchmtl.solvers import DataTerm, Solution, term_of

if TYPE_CHECKING:
    from torchmetrics import Metric

# A block of held-out rows has about this many features and scores.
BLOCK_ENTRIES = 2**21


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

    def losses(self, solutions: Sequence[Solution]) -> Tensor:
        """For each solution, the mean loss of a held-out label, weighted as in the objective."""
        whole = self._whole
        has_bias = whole.design.center is not None
        with solving(whole.task_weights.device):
            counts = torch.zeros_like(whole.task_weights)
            sums = counts.new_zeros(len(solutions), len(counts))
            for block, copies in self._blocks() if len(self._rows) else ():
                weights = block.sample_weight
                weights = (
                    copies.to(counts.dtype) if weights is None else _times_rows(weights, copies)
                )
                block = replace(block, sample_weight=weights)
                test = term_of(block, whole.losses, "sum", has_bias, Ranks())
                counts += test.label_counts
                sums += torch.stack([_loss_sums(test, fit) for fit in solutions])
            counts = whole.ranks.sum(counts)
            means = divide_or_zero(whole.ranks.sum(sums), counts)
            for own in whole.summary.blocks:
                means[:, own.tasks] = own.loss.pool(means[:, own.tasks])
            # The means hold the tasks' own weights already.
            shares = counts * task_factors(whole.label_counts, whole.reduction)
            total = (shares * counts.new_tensor(whole.dataset.task_weight or 1.0)).sum()
            return torch.where(shares > 0, means * shares, 0).sum(1) / total

    def measure(self, metric: Metric, solution: Solution) -> float:
        """The metric's value. A row that is held out several times is given that many times."""
        unnamed = replace(solution, task_names=None, feature_names=None)
        metric.reset()
        with solving(solution.weight.device):
            for block, copies in self._blocks():
                scores = unnamed.predict(block.features, block.task_index)
                if block.task_index is None and scores.ndim == 1:
                    scores = scores[:, None]
                _update(metric, scores, block, torch.repeat_interleave(copies.long()))
            value = metric.compute()
        if value.numel() != 1:
            raise ValueError(f"metric gives {value.numel()} numbers; choose one that gives one.")
        return float(value)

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


def _loss_sums(test: DataTerm, fit: Solution) -> Tensor:
    """Each task's weighted sum of the loss, before a loss pools it."""
    weight, bias = fit.weight.to(test.task_weights), fit.bias.to(test.task_weights)
    scores = test.scores(weight, test.centered_bias(weight, bias))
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
