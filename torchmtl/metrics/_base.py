"""A metric whose input, in any layout, becomes one list of labelled entries."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchmtl._frames import column_names, columns_in_order, list_some
from torchmtl._numerics import precise_dtype
from torchmtl.data import (
    check_ignore_index,
    check_weights,
    locate_tasks,
    read_numbers,
    weigh_labels,
)


class TaskMetric(Metric):
    """Reads predictions and targets, and hands the labelled ones to `_add`."""

    is_differentiable = False
    full_state_update = False
    ignore_index: float | None = None

    def __init__(
        self, tasks: int | Iterable[Hashable], *, ignore_index: float | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.tasks = _read_tasks(tasks)
        self.ignore_index = check_ignore_index(ignore_index)

    def update(self, preds: Any, target: Any, task: Any = None, sample_weight: Any = None) -> None:
        """Add a batch.

        Args:
            preds: `(..., n_tasks)`, or a dict or a frame with one column for each task. With
                `task`, or for one task, it may be `(...)`.
            target: In the shape of `preds`. NaN is a missing label.
            task: Each row's task, as an id or a name.
            sample_weight: One for each row or for each label. A weight of k acts as k copies.
        """
        if isinstance(self.tasks, range) and (names := column_names(target)) is not None:
            preds = columns_in_order(preds, names, "preds")
            sample_weight = columns_in_order(sample_weight, names, "sample_weight")
        preds, target = self._read(preds, "preds"), self._read(target, "target")
        if preds.shape != target.shape:
            raise ValueError(
                f"preds has the shape {tuple(preds.shape)}, but target has "
                f"{tuple(target.shape)}; give one prediction for each label."
            )
        count = len(self.tasks)
        if task is not None:
            position, known = locate_tasks(task, self.tasks, target, "target")
            preds = preds.masked_fill(~known, torch.nan)
        elif target.shape[-1:] == (count,) or (count == 1 and target.ndim == 1):
            position = torch.arange(count, device=target.device).expand(target.shape)
        else:
            raise ValueError(
                f"target has the shape {tuple(target.shape)}, but there are {count} tasks; give "
                f"the shape (rows, {count}), or each row's task as task=."
            )
        if sample_weight is not None:
            columns = task is None and target.ndim > 1
            given = self._read(sample_weight, "sample_weight")
            sample_weight = check_weights(
                given, "sample_weight", target, columns=columns, wait=True
            )
        target, weights = weigh_labels(target, sample_weight, self.ignore_index)
        counts = ~target.isnan()
        self._add(preds[counts], target[counts], position[counts], weights[counts])

    def per_task(self) -> Tensor:
        """Each task's value over all batches and ranks so far; NaN where it has none."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self._to_sync):
            return self._per_task()

    def _per_task(self) -> Tensor:
        raise NotImplementedError

    def _add(self, preds: Tensor, target: Tensor, task: Tensor, weights: Tensor) -> None:
        raise NotImplementedError

    def _read(self, values: Any, name: str) -> Tensor:
        if not isinstance(values, Mapping):
            names = None if isinstance(self.tasks, range) else self.tasks
            values = columns_in_order(values, names, name)
            return read_numbers(values, name, self.device).to(precise_dtype(self.device))
        if set(values) != set(self.tasks):
            raise ValueError(
                f"{name} has the keys {list_some(values)}, but the tasks are "
                f"{list_some(self.tasks)}; give one entry for each."
            )
        columns = [self._read(values[key], f"{name}[{key!r}]") for key in self.tasks]
        columns = [c.squeeze(-1) if c.ndim > 1 else c for c in columns]
        if len(shapes := {tuple(column.shape) for column in columns}) > 1:
            raise ValueError(
                f"{name} has entries of the shapes {list_some(sorted(shapes))}; give one value "
                "for each row and task."
            )
        return torch.stack(columns, -1)


def _read_tasks(tasks: Any) -> Sequence[Hashable]:
    names: Sequence[Hashable] = ()
    if isinstance(tasks, Integral):
        names = range(int(tasks))
    elif isinstance(tasks, Iterable) and not isinstance(tasks, str):
        names = tuple(tasks)
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"tasks is {tasks!r}; give a positive count, or the tasks' distinct names."
        )
    return names
