"""Each task's loss and metrics, on the labels that it has."""

import inspect
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanMetric, Metric

from torchmtl._frames import list_some
from torchmtl.data import locate_tasks, weigh_labels
from torchmtl.losses import BinaryLoss, Loss, Poisson, one_for_each
from torchmtl.metrics import AUROC, NMSE
from torchmtl.nn import MultiTaskLoss, Tasks, read_rows, read_shared_rows, widths_of
from torchmtl.training import Batch

Metrics = Mapping[str, Metric] | Mapping[Any, Mapping[str, Metric]]


def check_metrics(metrics: Metrics, tasks: Tasks) -> None:
    """Refuse all but metrics by name, or such dicts by task."""
    if isinstance(metrics, Mapping) and _for_all_tasks(metrics):
        return
    if not isinstance(metrics, Mapping) or not all(
        isinstance(own, Mapping) and _for_all_tasks(own) for own in metrics.values()
    ):
        raise TypeError(
            f"metrics is {metrics!r}; give a dict of name → torchmetrics.Metric, or a dict of "
            "task → such a dict."
        )
    known = widths_of(tasks)
    if unknown := [task for task in metrics if task not in known]:
        raise ValueError(
            f"metrics has the keys {list_some(unknown)}, but the tasks are {list_some(known)}; "
            "choose among them."
        )


def loss_and_terms(criterion: Any, scored: Batch) -> tuple[Tensor, Tensor | None]:
    """A criterion that a subclass has put in our place may have no terms that add up to it."""
    if type(criterion).forward is not MultiTaskLoss.forward or criterion.tasks is None:
        return criterion(*scored), None
    terms = criterion.per_task(*scored)
    if isinstance(terms, Mapping):
        zero = next(iter(terms.values())).new_zeros(())
        terms = torch.stack([terms.get(name, zero) for name in criterion.tasks])
    return terms.sum(), terms


def by_task(criterion: Any, values: Iterable[Any]) -> dict[Any, Any]:
    names = criterion.tasks if isinstance(criterion.tasks, dict) else itertools.count()
    return dict(zip(names, values, strict=False))


def score_tasks(
    tasks: Tasks, criterion: MultiTaskLoss, metrics: Metrics | None, scored: Batch
) -> dict[str, Tensor]:
    """`loss` and each `metric`, and `loss/task` and `metric/task` wherever they are defined."""
    total, vector = loss_and_terms(criterion, scored)
    values, terms = {"loss": total}, {} if vector is None else by_task(criterion, vector)
    by_metric: dict[str, dict[Hashable, Tensor]] = defaultdict(dict)
    for task, column, loss, z, y, weights in _each_task(scored, tasks, criterion):
        counted = ~y.isnan()
        if not counted.any():
            continue
        if task in terms:
            values[f"loss/{task}"] = terms[task]
        z, y, weights = z[counted], y[counted], weights[counted]
        for name, metric in _metrics_of(metrics, task, loss).items():
            weighs = "sample_weight" in inspect.signature(metric.update).parameters
            options = {"sample_weight": weights} if weighs else {}
            # Calling a metric gives its value on these rows alone, without the other ranks.
            value = metric.clone()(*_predictions(loss, z, y, soft=weighs), **options)
            if not value.isnan().all() or z.isnan().any():
                by_metric[name][column] = value
    for name, own in by_metric.items():
        values[name] = torch.stack(list(own.values())).mean()
        values |= {f"{name}/{column}": value for column, value in own.items()}
    return values


def _each_task(
    scored: Batch, tasks: Tasks, criterion: MultiTaskLoss
) -> Iterator[tuple[Hashable, Hashable, Loss, Tensor, Tensor, Tensor]]:
    """Each column of labels: its task, own name and loss, scores `(n, k)`, labels and weights."""
    widths = widths_of(tasks)
    losses, marks = criterion.loss, criterion.ignore_index
    if scored.task is not None:
        (z, y), names = read_rows(losses, scored.x, scored.y), list(widths)
        position, _ = locate_tasks(scored.task, names, y, "y")
        y, weights = weigh_labels(y, scored.sample_weight, None)
        for i, (name, loss) in enumerate(zip(names, one_for_each(losses, names), strict=True)):
            mark = marks.get(name) if isinstance(marks, dict) else marks
            own = (position == i) & (y != (torch.nan if mark is None else mark))
            yield name, name, loss, z[own, : widths[name]], y[own], weights[own]
        return
    _, groups = read_shared_rows(losses, scored.x, scored.y, scored.sample_weight, marks)
    for group in groups:
        for i, span in enumerate(group.outputs):
            z, y, weights = group.z[:, span.start : span.stop], group.y[:, i], group.weights[:, i]
            yield group.keys[i], group.names[i], group.losses[i], z, y, weights


def _predictions(loss: Loss, z: Tensor, y: Tensor, soft: bool) -> tuple[Tensor, Tensor]:
    """Scores and labels as metrics take them. Stock ones take no soft labels."""
    if loss.multiclass:
        return z.softmax(1), y.long()
    if isinstance(loss, BinaryLoss):
        # In float32, all scores above 17 would tie at a probability of 1.
        return z[:, 0].double().sigmoid(), y.clamp(min=0) if soft else (y > 0.5).long()
    return (z[:, 0].exp() if isinstance(loss, Poisson) else z[:, 0]), y


class _Accuracy(MeanMetric):
    """torchmetrics' own takes no weights."""

    def update(self, preds: Tensor, target: Tensor, sample_weight: Tensor) -> None:  # type: ignore[override]
        super().update((preds.argmax(1) == target).float(), sample_weight)


def _metrics_of(metrics: Any, task: Hashable, loss: Loss) -> Mapping[str, Metric]:
    if metrics is not None and _for_all_tasks(metrics):
        return metrics
    if metrics is not None and task in metrics:
        return metrics[task]
    if loss.multiclass:
        return {"accuracy": _Accuracy()}
    return {"auroc": AUROC(1)} if isinstance(loss, BinaryLoss) else {"nmse": NMSE(1)}


def _for_all_tasks(metrics: Mapping[Any, Any]) -> bool:
    return all(isinstance(metric, Metric) for metric in metrics.values())
