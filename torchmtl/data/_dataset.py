"""The user's data, checked and in one form."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from typing_extensions import Self

from torchmtl.data._arrays import floating_dtype
from torchmtl.data._csr import take_rows
from torchmtl.data._device import moved, moved_if_it_fits
from torchmtl.data._labels import counted_labels


@dataclass(frozen=True)
class Dataset:
    """Detached tensors, which may alias the user's memory: never write to them.

    Attributes:
        features: `(n, d)`, finite, strided or sparse CSR (int64 indices, sorted, without
            duplicates). It is in `dtype` and on `device`, unless it is dense and large.
        targets: `(n, n_tasks)` on shared rows, else `(n,)`. Floating; NaN is a missing label.
        task_index: Each row's task, `(n,)` int64 in any order. None on shared rows.
        sample_weight: Finite and non-negative, `(n,)` or in the shape of `targets`.
        n_tasks: The number of tasks, over all ranks.
        task_names: The user's label for each task, where they gave labels.
        feature_names: The columns of a DataFrame.
        flat_targets: Whether `y` was one task's vector, so that predictions are vectors too.
        task_keys: Where `y` was a dict, the key that each task came from. An entry of several
            columns makes several tasks, named `key[0]`, `key[1]` and so on.
        task_weight: The factor on each task's term in the objective.
    """

    features: Tensor
    targets: Tensor
    task_index: Tensor | None
    sample_weight: Tensor | None
    n_tasks: int
    task_names: tuple[Hashable, ...] | None = None
    feature_names: tuple[Hashable, ...] | None = None
    flat_targets: bool = False
    task_keys: tuple[Hashable, ...] | None = None
    task_weight: tuple[float, ...] | None = None

    @property
    def device(self) -> torch.device:
        """Where the solve runs."""
        return self.targets.device

    @property
    def dtype(self) -> torch.dtype:
        """That of the result."""
        return floating_dtype(self.features.dtype, self.device)

    def to(self, device: torch.device) -> Self:
        """The data for a solve on this device."""
        index, weights = self.task_index, self.sample_weight
        return replace(
            self,
            features=moved_if_it_fits(self.features, device),
            targets=moved(self.targets, device),
            task_index=None if index is None else index.to(device),
            sample_weight=None if weights is None else moved(weights, device),
        )

    def counted_targets(self) -> Tensor:
        """The targets, with NaN also where the weight is 0."""
        return counted_labels(self.targets, self.sample_weight)

    def take(self, chosen: Tensor) -> Self:
        """A copy of the rows in a mask, with the same tasks."""
        return replace(
            self,
            features=take_rows(self.features, chosen),
            targets=self.targets[chosen],
            task_index=None if self.task_index is None else self.task_index[chosen],
            sample_weight=None if self.sample_weight is None else self.sample_weight[chosen],
        )
