"""Each task's metrics, on the labels that it has."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy

from torchmtl.data import list_some, locate_tasks
from torchmtl.lightning._batch import Batch
from torchmtl.losses import BinaryLoss, Loss, Poisson
from torchmtl.metrics import AUROC, NMSE
from torchmtl.nn import Losses, one_for_each, read_columns, read_rows

Metrics = Mapping[str, Metric] | Mapping[Any, Mapping[str, Metric]]
Tasks = int | Mapping[Any, int]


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
    known = range(tasks) if isinstance(tasks, int) else tasks
    if unknown := [task for task in metrics if task not in known]:
        raise ValueError(
            f"metrics has the keys {list_some(unknown)}, but the tasks are {list_some(known)}; "
            "choose among them."
        )


def score_tasks(
    scored: Batch, tasks: Tasks, losses: Losses, metrics: Metrics | None
) -> dict[str, Tensor]:
    """`metric/task` wherever it is defined, and `metric`, the mean of those. `x` holds scores."""
    by_metric: dict[str, dict[Hashable, Tensor]] = defaultdict(dict)
    for task, column, loss, z, y in _each_task(scored, tasks, losses):
        labelled = ~y.isnan()
        if not labelled.any():
            continue
        predictions, targets = _predictions(loss, z[labelled], y[labelled])
        for name, metric in _metrics_of(metrics, task, loss, z.shape[1]).items():
            # Calling a metric gives its value on these rows alone, with no word to other ranks.
            value = metric.clone()(predictions, targets)
            if not value.isnan().all() or z[labelled].isnan().any():
                by_metric[name][column] = value
    values = {name: torch.stack(list(own.values())).mean() for name, own in by_metric.items()}
    for name, own in by_metric.items():
        values |= {f"{name}/{column}": value for column, value in own.items()}
    return values


def _each_task(
    scored: Batch, tasks: Tasks, losses: Losses
) -> Iterator[tuple[Hashable, Hashable, Loss, Tensor, Tensor]]:
    """Each column of labels: its task, own name and loss, scores `(n, k)` and labels `(n,)`."""
    widths = dict.fromkeys(range(tasks), 1) if isinstance(tasks, int) else tasks
    if scored.task is not None:
        z, y = read_rows(losses, scored.x, scored.y)
        names = list(widths)
        position, _ = locate_tasks(scored.task, names, y, "y")
        for i, (name, loss) in enumerate(zip(names, one_for_each(losses, names), strict=True)):
            yield name, name, loss, z[position == i, : widths[name]], y[position == i]
        return
    batch = read_columns(losses, scored.x, scored.y)
    owners = [name for name, width in widths.items() for _ in range(width)]
    for i, (name, loss, own) in enumerate(
        zip(batch.names, batch.losses, batch.outputs, strict=True)
    ):
        task = name if isinstance(tasks, int) else owners[own.start]
        yield task, name, loss, batch.z[:, own.start : own.stop], batch.y[:, i]


def _predictions(loss: Loss, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and labels as stock metrics take them."""
    if loss.multiclass:
        return z.softmax(1), y.long()
    if isinstance(loss, BinaryLoss):
        # In float32, all scores above 17 would tie at a probability of 1.
        return z[:, 0].double().sigmoid(), (y > 0).long()
    return (z[:, 0].exp() if isinstance(loss, Poisson) else z[:, 0]), y


def _metrics_of(metrics: Any, task: Hashable, loss: Loss, width: int) -> Mapping[str, Metric]:
    if metrics is not None and _for_all_tasks(metrics):
        return metrics
    if metrics is not None and task in metrics:
        return metrics[task]
    if loss.multiclass:
        return {"accuracy": MulticlassAccuracy(width, average="micro")}
    return {"auroc": AUROC(1)} if isinstance(loss, BinaryLoss) else {"nmse": NMSE(1)}


def _for_all_tasks(metrics: Mapping[Any, Any]) -> bool:
    return all(isinstance(metric, Metric) for metric in metrics.values())
