"""Where to cut each task's scores."""

from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchmtl.metrics._binary import BinaryMetric, LabelledScores

GOALS = ("f1", "balanced_accuracy", "accuracy")


class BestThresholds(BinaryMetric):
    """For each task, the threshold above which to predict a positive label, `(n_tasks,)`.

    Give it rows that the model was not trained on. Every cut is tried, and the threshold lies
    midway between the two scores around the best one.

    Args:
        tasks: The number of tasks, or their names.
        goal: What to maximise: `"f1"`, `"balanced_accuracy"` or `"accuracy"`.
        default: The threshold of a task that lacks one of the classes. Give 0.5 for probabilities.
        **options: `ignore_index`, `dim`, and those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import F1, BestThresholds
        >>> scores = torch.tensor([[-5.0, 1.0], [-4.0, 2.0], [-2.0, 3.0]])
        >>> target = torch.tensor([[0, 0], [0, 1], [1, 1]])
        >>> thresholds = BestThresholds(2)(scores, target)
        >>> thresholds.tolist(), float(F1(2, threshold=thresholds)(scores, target))
        ([-3.0, 1.5], 1.0)
    """

    higher_is_better = None

    def __init__(
        self,
        tasks: int | Iterable[Hashable],
        *,
        goal: str = "f1",
        default: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(tasks, average="none", **options)
        if goal not in GOALS:
            raise ValueError(f"goal is {goal!r}, which is unknown; choose one of {GOALS}.")
        self.goal, self.default = goal, default

    def _undefined(self) -> float:
        return self.default

    def _score(self, labelled: LabelledScores) -> Tensor:
        scores, positive, negative = (each.flip(0) for each in labelled.by_score())
        if not (positive.any() and negative.any()):
            return scores.new_full((), self.default)
        # Cut i predicts a positive for the i highest scores: tp of them rightly, and fp not.
        tp, fp = (torch.nn.functional.pad(v.cumsum(0), (1, 0)) for v in (positive, negative))
        if self.goal == "f1":
            merit = tp / (tp + fp + tp[-1])
        elif self.goal == "accuracy":
            merit = tp - fp
        else:
            merit = tp / tp[-1] - fp / fp[-1]
        infinity = scores.new_full((1,), torch.inf)
        middles = (scores[:-1] + scores[1:]) / 2
        # Between neighbouring floats, or below +inf, the middle is the upper score itself.
        middles = torch.where(middles < scores[:-1], middles, scores[1:])
        return torch.cat([infinity, middles, -infinity])[merit.argmax()]
