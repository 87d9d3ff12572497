"""The user's data, checked and in one form."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from typing_extensions import Self

from torchmtl.data._arrays import as_floats, floating_dtype
from torchmtl.data._coo import take_rows
from torchmtl.data._device import moved, moved_if_it_fits
from torchmtl.data._labels import IgnoreIndex, counted_labels, ignored_values
from torchmtl.data._matrix import chunks

# More labels than this are converted a block of rows at a time, wherever that will do.
MANY_LABELS = 2**22


def are_many(n_labels: int) -> bool:
    return n_labels > MANY_LABELS


@dataclass(frozen=True)
class Dataset:
    """Detached tensors, which may alias the user's memory: never write to them.

    Attributes:
        features: `(n, d)`, finite, strided or coalesced COO. It is in `dtype` and on `device`,
            unless it is dense and large.
        y: `(n, n_tasks)` on shared rows, else `(n,)`. NaN is a missing label. It is floating,
            unless it holds many integers or booleans.
        task_index: Each row's task, `(n,)` int64 in any order. None on shared rows.
        sample_weight: Finite and non-negative, `(n,)` or in the shape of `y`.
        n_tasks: The number of tasks, over all ranks.
        task_names: The user's label for each task, where they gave labels.
        feature_names: The columns of a DataFrame.
        flat_targets: Whether `y` was one task's vector, so that predictions are vectors too.
        task_keys: Where `y` was a dict, the key that each task came from. An entry of several
            columns makes several tasks, named `key[0]`, `key[1]` and so on.
        task_weight: The factor on each task's term in the objective.
        probabilities: For each column of y, the class probabilities `(n, n_classes)` that it stands
            for, or None. NaN pads them, and fills a row that has a plain label or none.
    """

    features: Tensor
    y: Tensor
    task_index: Tensor | None
    sample_weight: Tensor | None
    n_tasks: int
    task_names: tuple[Hashable, ...] | None = None
    feature_names: tuple[Hashable, ...] | None = None
    flat_targets: bool = False
    task_keys: tuple[Hashable, ...] | None = None
    task_weight: tuple[float, ...] | None = None
    probabilities: tuple[Tensor | None, ...] = ()

    @property
    def device(self) -> torch.device:
        """Where the solve runs."""
        return self.y.device

    @cached_property
    def targets(self) -> Tensor:
        """All of y, floating."""
        return self.targets_of(slice(None))

    @property
    def dtype(self) -> torch.dtype:
        """That of the result."""
        return floating_dtype(self.features.dtype, self.device)

    @property
    def naming(self) -> tuple[Sequence[Hashable], Sequence[Hashable] | None]:
        """The tasks' names or positions, and the keys by which several can be named at once."""
        keys = self.task_keys if self.task_index is None else None
        return self.task_names or range(self.n_tasks), keys

    def to(self, device: torch.device) -> Self:
        """The data for a solve on this device."""
        index, weights = self.task_index, self.sample_weight
        return replace(
            self,
            features=moved_if_it_fits(self.features, device),
            y=moved(self.y, device),
            task_index=None if index is None else index.to(device),
            sample_weight=None if weights is None else moved(weights, device),
        )

    def ignoring(self, ignore_index: IgnoreIndex) -> Self:
        """The data with NaN for each label that equals its task's `ignore_index`."""
        if ignore_index is None:
            return self
        marks = self.targets.new_tensor(ignored_values(ignore_index, *self.naming))
        marks = marks if self.task_index is None else marks[self.task_index]
        y = counted_labels(self.targets, ignore_index=marks)
        for column, rows in enumerate(self.probabilities):
            # Probabilities are never a marker, whatever their likeliest class.
            if rows is not None:
                own, given = (each[:, column] if y.ndim > 1 else each for each in (y, self.targets))
                own.copy_(own.where(rows.isnan().all(1), given))
        return replace(self, y=y)

    def probabilities_of(self, task: int) -> Tensor | None:
        """The class probabilities of the column of y that holds this task's labels."""
        column = task if self.task_index is None else 0
        return self.probabilities[column] if self.probabilities else None

    def row_chunks(self, width: int | None = None) -> list[slice]:
        """All rows at once, or in blocks where they have many labels, or `width` numbers each."""
        width = width or self.n_tasks
        if self.y.ndim == 1 or not are_many(len(self.y) * width):
            return [slice(None)]
        return list(chunks(len(self.y), width, device=self.device))

    def targets_of(self, rows: Tensor | slice) -> Tensor:
        y = self.y[rows]
        return y if y.is_floating_point() else as_floats(y, self.device)

    def counted_targets(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """The targets, with NaN also where the weight is 0."""
        weights = None if self.sample_weight is None else self.sample_weight[rows]
        return counted_labels(self.targets_of(rows), weights)

    def has_label(self, tasks: Tensor | None = None) -> Tensor:
        """For each row, whether it has a label that counts, for any task or for one in a mask."""
        found = []
        for rows in self.row_chunks():
            counts = ~self.counted_targets(rows).isnan()
            if tasks is not None:
                counts &= tasks if self.task_index is None else tasks[self.task_index]
            found.append(counts if counts.ndim == 1 else counts.any(1))
        return torch.cat(found)

    def take(self, chosen: Tensor) -> Self:
        """A copy of the rows in a mask, with the same tasks."""
        return replace(
            self,
            features=take_rows(self.features, chosen),
            y=self.y[chosen],
            task_index=None if self.task_index is None else self.task_index[chosen],
            sample_weight=None if self.sample_weight is None else self.sample_weight[chosen],
            probabilities=tuple(p if p is None else p[chosen] for p in self.probabilities),
        )
