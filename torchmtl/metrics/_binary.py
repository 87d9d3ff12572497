"""A metric of two classes, which keeps every labelled score."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from torchmtl.losses import Logistic, mixes_codings
from torchmtl.metrics._base import TaskMetric

AVERAGES = ("macro", "micro", "none")


class LabelledScores(NamedTuple):
    """Scores, with the weight that each has as a positive and as a negative, and its task."""

    scores: Tensor
    positive: Tensor
    negative: Tensor
    task: Tensor

    def by_score(self) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct scores in ascending order, and the two weights on each."""
        distinct, place = self.scores.unique(return_inverse=True)
        positive, negative = (
            torch.zeros_like(distinct).index_add_(0, place, weights)
            for weights in (self.positive, self.negative)
        )
        return distinct, positive, negative


class BinaryMetric(TaskMetric):
    """Averages `_score` over the tasks where it is defined. Labels are those of `Logistic`."""

    higher_is_better: bool | None = True
    scores: list[Tensor]
    positives: list[Tensor]  # the labels as they were coded
    owners: list[Tensor]
    weights: list[Tensor]

    def __init__(
        self, tasks: int | Iterable[Hashable], *, average: str = "macro", **options: Any
    ) -> None:
        super().__init__(tasks, **options)
        if average not in AVERAGES:
            raise ValueError(f"average is {average!r}, which is unknown; choose one of {AVERAGES}.")
        self.average = average
        for state in ("scores", "positives", "owners", "weights"):
            self.add_state(state, [], dist_reduce_fx="cat")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "weights" not in state:
            persistent = "scores" in self.state_dict()
            self.add_state("weights", [], dist_reduce_fx="cat", persistent=persistent)
            self._weigh_alike()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        unweighted = f"{prefix}scores" in state_dict and f"{prefix}weights" not in state_dict
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)
        if unweighted:
            self._weigh_alike()

    def _weigh_alike(self) -> None:
        """Version 1.0 had no weights, and kept its labels as bytes."""
        self.weights = [torch.ones_like(scores) for scores in self.scores]
        self.positives = [y.to(z) for y, z in zip(self.positives, self.scores, strict=True)]

    def compute(self) -> Tensor:
        """The value over all batches so far; `(n_tasks,)` with `average="none"`."""
        return self._averaged(self.average)

    def _per_task(self) -> Tensor:
        return self._averaged("none")

    def _averaged(self, average: str) -> Tensor:
        if len(self.scores) == 0:
            shape = (len(self.tasks),) if average == "none" else ()
            return torch.full(shape, self._undefined(), device=self.device)
        scores, labels, owners, weights = map(
            dim_zero_cat, (self.scores, self.positives, self.owners, self.weights)
        )
        order, counts = owners.argsort(), owners.bincount(minlength=len(self.tasks)).tolist()
        self._check_codings(labels[order].split(counts))
        share = (1 + Logistic().encode(labels)) / 2
        labelled = LabelledScores(scores, weights * share, weights * (1 - share), owners)
        if average == "micro":
            return self._score_or_nan(labelled)
        tasks = zip(*(each[order].split(counts) for each in labelled), strict=True)
        values = torch.stack([self._score_or_nan(LabelledScores(*own)) for own in tasks])
        if average == "none":
            return values
        # A diverged model must not pass for one with a task fewer.
        return values.nanmean().masked_fill(scores.isnan().any(), torch.nan)

    def _add(self, preds: Tensor, target: Tensor, task: Tensor, weights: Tensor) -> None:
        if (wrong := ~Logistic().fits(target)).any():
            raise ValueError(
                f"target holds {float(target[wrong][0]):g}, but the labels of "
                f"{type(self).__name__} are {Logistic.labels}. Mark a missing one with NaN, or "
                "give ignore_index."
            )
        self.scores.append(preds)
        self.positives.append(target)
        self.owners.append(task)
        self.weights.append(weights)

    def _check_codings(self, labels: Iterable[Tensor]) -> None:
        """The −1 and the 0 may have come in different batches, or on different ranks."""
        if (mixed := torch.stack([mixes_codings(own) for own in labels])).any():
            raise ValueError(
                f"target holds both −1 and 0 for task {self.tasks[int(mixed.nonzero()[0])]!r}, but "
                f"{type(self).__name__} has two classes. Mark a missing label with NaN, or give "
                "ignore_index=-1."
            )

    def _score_or_nan(self, labelled: LabelledScores) -> Tensor:
        if len(labelled.scores) == 0:
            return labelled.scores.new_full((), self._undefined())
        if labelled.scores.isnan().any():
            return labelled.scores.new_full((), torch.nan)
        return self._score(labelled)

    def _undefined(self) -> float:
        """The value of a task without labels."""
        return torch.nan

    def _score(self, labelled: LabelledScores) -> Tensor:
        raise NotImplementedError
