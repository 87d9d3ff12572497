"""One fold: the term to train on, and the score of a solution on the rows held out."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from torchmtl._numerics import divide_or_zero, solving
from torchmtl.losses import task_factors
from torchmtl.selection._folds import Fold
from torchmtl.solvers import DataTerm, Solution

if TYPE_CHECKING:
    from torchmetrics import Metric


class HeldOut:
    """A fold of a term. Training gives the other rows a weight of 0, so X is not copied for it."""

    def __init__(self, whole: DataTerm, fold: Fold, number: int, metric: Metric | None) -> None:
        dataset, self._metric = whole.dataset, metric
        weights = dataset.sample_weight
        if weights is None:
            weights = whole.task_weights.new_ones(len(fold.train))
        in_train = fold.train if weights.ndim == 1 else fold.train[:, None]
        has_bias = whole.design.center is not None
        try:
            self.train = whole.reweighted(weights * in_train)
            self._test = DataTerm.of(
                dataset.take(fold.test), whole.losses, "task_mean", has_bias, whole.ranks
            )
        except ValueError:
            raise ValueError(
                f"Fold {number} has no label to train on, or none to test on; give fewer folds."
            ) from None
        # Each label counts as it does in the objective. A task that the fold cannot learn does not.
        shares = self._test.label_counts * task_factors(whole.label_counts, whole.reduction)
        shares = shares * (self.train.label_counts > 0)
        self._shares = divide_or_zero(shares, shares.sum())

    def score(self, solution: Solution) -> float:
        """The mean loss of a held-out label, or the metric's value."""
        with solving(self._shares.device):
            if self._metric is not None:
                return self._measure(self._metric, solution)
            losses = self._test.task_losses(solution.weight, solution.bias)
            return float(torch.where(self._shares > 0, losses * self._shares, 0).sum())

    def _measure(self, metric: Metric, solution: Solution) -> float:
        test = self._test.dataset
        unnamed = replace(solution, task_names=None, feature_names=None, _flat=False)
        scores = unnamed.predict(test.features, test.task_index)
        metric.reset()
        if test.task_index is None:
            metric.update(scores, test.targets)
        else:
            # A metric knows the tasks by position, unless it was given their names.
            names = test.task_names
            by_name = names is not None and not isinstance(getattr(metric, "tasks", None), range)
            tasks = [names[t] for t in test.task_index.tolist()] if names and by_name else None
            metric.update(scores, test.targets, tasks or test.task_index)
        value = metric.compute()
        if value.numel() != 1:
            raise ValueError(f"metric gives {value.numel()} numbers; choose one that gives one.")
        return float(value)
