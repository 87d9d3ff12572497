"""Scores of tasks with two classes."""

from collections.abc import Hashable, Iterable
from typing import Any

from torch import Tensor

from torchmtl._frames import named_entries, order_of
from torchmtl._numerics import divide_or_zero
from torchmtl.data import as_tensor
from torchmtl.metrics._binary import BinaryMetric, LabelledScores


class AUROC(BinaryMetric):
    """The area under the ROC curve: how often a positive label outscores a negative one.

    Predictions are scores or probabilities. Labels are 0/1, ±1 or booleans, and a soft label y is y
    of a positive and 1 − y of a negative. A task that lacks one of the classes is NaN, and is left
    out of the macro average.

    Args:
        tasks: The number of tasks, or their names.
        average: `"macro"` is the mean over the tasks, `"micro"` pools all labels, and `"none"`
            gives `(n_tasks,)`.
        **options: `ignore_index`, `dim`, and those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import AUROC
        >>> scores = torch.tensor([[-1.0, 0.0], [2.0, 1.0], [3.0, -1.0]])
        >>> target = torch.tensor([[0.0, 1.0], [1.0, 0.0], [torch.nan, 0.0]])
        >>> AUROC(2, average="none")(scores, target).tolist()
        [1.0, 0.5]
    """

    def _score(self, labelled: LabelledScores) -> Tensor:
        _, positive, negative = labelled.by_score()
        # A tie counts half. Without one of the classes this is 0/0.
        beaten = negative.cumsum(0) - negative / 2
        return (positive * beaten).sum() / (positive.sum() * negative.sum())


class F1(BinaryMetric):
    """2·TP / (2·TP + FP + FN), where a prediction above the threshold counts as positive.

    Labels are as in `AUROC`. A task without labels is NaN, and is left out of the macro
    average. One with neither a positive label nor a positive prediction scores 0.

    Args:
        tasks: The number of tasks, or their names.
        average: `"macro"` is the mean over the tasks, `"micro"` pools all labels, and `"none"`
            gives `(n_tasks,)`.
        threshold: One number, or one for each task, as `BestThresholds` finds them. The default
            suits scores, as a head gives them. Give 0.5 for probabilities.
        **options: `ignore_index`, `dim`, and those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import F1
        >>> scores = torch.tensor([[-1.0, 0.5], [2.0, -1.0], [3.0, 1.0]])
        >>> target = torch.tensor([[0.0, 1.0], [1.0, 1.0], [torch.nan, 0.0]])
        >>> float(F1(2)(scores, target))
        0.75
    """

    def __init__(
        self,
        tasks: int | Iterable[Hashable],
        *,
        average: str = "macro",
        threshold: Any = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(tasks, average=average, **options)
        if (entries := named_entries(threshold)) is not None:
            order, values = order_of(tuple(entries), self.tasks, "threshold"), [*entries.values()]
            threshold = values if order is None else [values[position] for position in order]
        cuts = as_tensor(threshold, "threshold")
        if cuts.shape not in ((), (len(self.tasks),)) or cuts.isnan().any():
            raise ValueError(
                f"threshold is {threshold!r}; give one number, or one for each of the "
                f"{len(self.tasks)} tasks."
            )
        self.threshold = cuts.tolist()

    def _score(self, labelled: LabelledScores) -> Tensor:
        cuts = labelled.scores.new_tensor(self.threshold).expand(len(self.tasks))
        predicted = labelled.scores > cuts[labelled.task]
        tp, fp = labelled.positive[predicted].sum(), labelled.negative[predicted].sum()
        return divide_or_zero(2 * tp, tp + fp + labelled.positive.sum())
