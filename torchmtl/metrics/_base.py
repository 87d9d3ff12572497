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
    check_weights,
    ignored_values,
    locate_tasks,
    read_ignore_index,
    read_numbers,
    weigh_labels,
)


class TaskMetric(Metric):
    """Reads predictions and targets, and hands the labelled ones to `_add`."""

    is_differentiable = False
    full_state_update = False
    # A metric that an earlier version pickled lacks these.
    ignore_index: Any = None
    dim = -1

    def __init__(
        self,
        tasks: int | Iterable[Hashable],
        *,
        ignore_index: Any = None,
        dim: int = -1,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.tasks, self.dim = _read_tasks(tasks), dim
        self.ignore_index = read_ignore_index(ignore_index)
        ignored_values(self.ignore_index, self.tasks)  # It refuses an unknown task.

    def update(self, preds: Any, target: Any, task: Any = None, sample_weight: Any = None) -> None:
        """Add a batch.

        Args:
            preds: `(..., n_tasks)`, with the tasks along `dim`; or a dict or a frame by task. With
                `task`, or for one task, it may be `(...)`.
            target: In the shape of `preds`. NaN is a missing label. In a dict each task may have
                a shape of its own, or be left out.
            task: Each row's task, as an id or a name.
            sample_weight: One for each row or for each label. A weight of k acts as k copies.
        """
        if isinstance(preds, Mapping) and isinstance(target, Mapping) and task is None:
            self._update_by_name(preds, target, sample_weight)
            return
        if isinstance(self.tasks, range) and (names := column_names(target)) is not None:
            preds = columns_in_order(preds, names, "preds")
            sample_weight = columns_in_order(sample_weight, names, "sample_weight")
        dim = self.dim if task is None else -1
        preds, target = self._read(preds, "preds", dim), self._read(target, "target", dim)
        count = len(self.tasks)
        if count == 1 and task is None and target.ndim > 1 and preds.shape == (*target.shape, 1):
            target = target[..., None]
        _check_shapes(preds, target, "")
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
            sample_weight = self._read(sample_weight, "sample_weight")
            if sample_weight.ndim == target.ndim and dim != -1:
                sample_weight = sample_weight.movedim(dim, -1)
        self._add_labelled(preds, target, position, sample_weight, task is None and target.ndim > 1)

    def _update_by_name(self, preds: Mapping, target: Mapping, sample_weight: Any) -> None:
        if any(name not in self.tasks or name not in preds for name in target):
            raise ValueError(
                f"target has the keys {list_some(target)} and preds has {list_some(preds)}, but "
                f"the tasks are {list_some(self.tasks)}; give predictions for the labelled ones."
            )
        if not isinstance(sample_weight, Mapping):
            shared = None if sample_weight is None else self._read(sample_weight, "sample_weight")
            sample_weight = dict.fromkeys(target, shared)
        pairs = []
        for name in target:
            z, y = (_squeezed(self._read(each[name], repr(name))) for each in (preds, target))
            _check_shapes(z, y, f"[{name!r}]")
            place, weights = self.tasks.index(name), sample_weight.get(name)
            if weights is not None:
                weights = _squeezed(self._read(weights, "sample_weight"))
                if weights.shape == (*y.shape, len(self.tasks)):
                    weights = weights[..., place]
            pairs.append((z, y, torch.full_like(y, place, dtype=torch.long), weights))
        for pair in pairs:  # Only now, so that a wrong shape leaves the state as it was.
            self._add_labelled(*pair, columns=False)

    def _add_labelled(
        self, preds: Tensor, target: Tensor, task: Tensor, weights: Tensor | None, columns: bool
    ) -> None:
        if weights is not None:
            if target.ndim > 1 + columns and weights.shape == target.shape[:1]:
                weights = weights.view(-1, *[1] * (target.ndim - 1)).expand_as(target)
            weights = check_weights(weights, "sample_weight", target, columns=columns, wait=True)
        marks = self.ignore_index
        if isinstance(marks, dict):
            marks = target.new_tensor(ignored_values(marks, self.tasks))[task]
        target, weights = weigh_labels(target, weights, marks)
        counts = ~target.isnan()
        self._add(preds[counts], target[counts], task[counts], weights[counts])

    def per_task(self) -> Tensor:
        """Each task's value over all batches and ranks so far; NaN where it has none."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._per_task()

    def _per_task(self) -> Tensor:
        raise NotImplementedError

    def _add(self, preds: Tensor, target: Tensor, task: Tensor, weights: Tensor) -> None:
        raise NotImplementedError

    def _read(self, values: Any, name: str, dim: int = -1) -> Tensor:
        if not isinstance(values, Mapping):
            names = None if isinstance(self.tasks, range) else self.tasks
            values = columns_in_order(values, names, name)
            found = read_numbers(values, name, self.device).to(precise_dtype(self.device))
            return found.movedim(dim, -1) if found.ndim > 1 else found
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


def _squeezed(values: Tensor) -> Tensor:
    """A task's one output may keep its axis, wherever that is."""
    return torch.atleast_1d(values.squeeze(tuple(range(1, values.ndim))))


def _check_shapes(preds: Tensor, target: Tensor, key: str) -> None:
    if preds.shape != target.shape:
        raise ValueError(
            f"preds{key} has the shape {tuple(preds.shape)}, but target{key} has "
            f"{tuple(target.shape)}; give one prediction for each label."
        )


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
