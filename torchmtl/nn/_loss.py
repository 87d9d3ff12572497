"""The loss that `solve` minimises, for a training loop."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmtl._constants import constant
from torchmtl.data import Ranks, check_ignore_index, spoil
from torchmtl.losses import (
    Loss,
    TaskWeight,
    check_reduction,
    n_task_weights,
    read_task_weight,
    task_factors,
    weight_of_each,
)
from torchmtl.nn._batch import any_task_block, known_task_blocks, read_labels, shared_row_blocks
from torchmtl.nn._joined import JoinedGradient
from torchmtl.nn._shapes import read_columns, read_rows
from torchmtl.nn._task_losses import one_for_each, resolve_losses
from torchmtl.solvers import LossChoice


class MultiTaskLoss(nn.Module):
    """Σ_t Σ_i c_it·ℓ(z_it, y_it) over the labelled entries: the loss that `solve` minimises.

    NaN in `y` is a missing label. A task without a label in the batch adds 0. Half-precision scores
    are summed in float32. A label or a task id that is out of place raises a ValueError on the
    CPU. On other devices and under `torch.compile`, where looking would stall the step, it makes
    the loss NaN.

    Args:
        loss: ℓ, as a name or a `Loss`; or a list or dict with one for each task.
        reduction: Sets c: `"task_mean"` is 1 over the task's number of labels, `"mean"` is 1 over
            the number of all labels, and `"sum"` is 1.
        process_group: The ranks over which DDP or FSDP averages the gradients; `"auto"` is all
            ranks, once `torch.distributed` is set up. The averaged gradient is then that of the
            joined batch, however the labels are spread. The value stays that of the rank's own
            batch, and the ranks talk in `backward` only. Give None if they do not all call it.
        task_weight: A factor on each task's term, under every reduction: a sequence, or a dict by
            name, in the order of the head's tasks.
        ignore_index: A label value, such as −100, that is missing as NaN is.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> criterion = mtl.MultiTaskLoss("squared")
        >>> criterion(torch.zeros(2, 2), torch.tensor([[1.0, 2.0], [1.0, torch.nan]]))
        tensor(2.5000)
        >>> criterion(torch.zeros(3), torch.tensor([1.0, 2.0, 1.0]), task=torch.tensor([0, 1, 0]))
        tensor(2.5000)
    """

    # A loss that version 1.0 pickled has neither.
    task_weight: TaskWeight | None = None
    ignore_index: float | None = None

    def __init__(
        self,
        loss: LossChoice = "squared",
        reduction: str = "task_mean",
        *,
        process_group: Any = "auto",
        task_weight: Any = None,
        ignore_index: float | None = None,
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        self.loss, self.reduction = resolve_losses(loss), reduction
        self.process_group = process_group
        self.task_weight = read_task_weight(task_weight)
        self.ignore_index = check_ignore_index(ignore_index)
        self._ranks()

    def forward(
        self,
        scores: Tensor | Mapping[Any, Tensor],
        y: Tensor | Mapping[Any, Tensor],
        task: Any = None,
        sample_weight: Tensor | None = None,
    ) -> Tensor:
        """The loss of a batch, a scalar. `...` is one or more batch dimensions.

        Args:
            scores: What the head returned: `(..., n_outputs)`, a dict of such, or with `task` the
                result of `head(x, task=task)`.
            y: `(..., n_tasks)`, or a dict beside a dict of scores; `(...)` for one task or with
                `task`. A cross-entropy task has one column of class ids.
            task: `(...)`, each row's task. Lists and dicts of losses or of weights are then in the
                order of the head's tasks.
            sample_weight: One for each row or for each label. A weight of k acts as k copies
                in this batch, so a mean divides by the batch's own weights. To balance classes,
                use the loss's `pos_weight` or `class_weight`.
        """
        ids, keys = None, None
        if task is None:
            batch = read_columns(self.loss, scores, y)
            labels = read_labels(batch.y, sample_weight, self.ignore_index, columns=True)
            blocks, names, keys = shared_row_blocks(batch, labels), batch.names, batch.keys
        else:
            z, y = read_rows(self.loss, scores, y)
            labels = read_labels(y, sample_weight, self.ignore_index, columns=False)
            names = self._known_tasks()
            if names or not isinstance(self.loss, Loss):
                blocks = known_task_blocks(one_for_each(self.loss, names), names, z, labels, task)
            else:
                block, ids = any_task_block(self.loss, z, labels, task)
                blocks = [block]
        sums, counts = torch.cat([b.sums for b in blocks]), torch.cat([b.counts for b in blocks])
        emphasis = None
        if self.task_weight is not None:
            each = weight_of_each(self.task_weight, names, keys)
            emphasis = constant(tuple(each[t] for block in blocks for t in block.tasks), sums)
        sizes = [len(block.sums) for block in blocks]
        total = partial(_total, [block.loss for block in blocks], sizes, self.reduction, emphasis)
        if (ranks := self._ranks()).distributed and torch.is_grad_enabled():
            value = JoinedGradient.apply(sums, counts, total, ranks, ids)
        else:
            value = total(sums, counts)
        return spoil(value, torch.stack([block.valid for block in blocks]).all())

    def extra_repr(self) -> str:
        given = {"task_weight": self.task_weight, "ignore_index": self.ignore_index}
        rest = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"loss={self.loss!r}, reduction={self.reduction!r}{rest}"

    def _known_tasks(self) -> Sequence[Hashable]:
        """The tasks, as far as the arguments tell them: by name, by position, or none."""
        for given in (self.loss, self.task_weight):
            if isinstance(given, dict):
                return list(given)
        if isinstance(self.loss, Loss):
            return range(len(self.task_weight or ()) or n_task_weights(self.loss) or 0)
        assert isinstance(self.loss, tuple)
        return range(len(self.loss))

    def _ranks(self) -> Ranks:
        if self.process_group != "auto":
            return Ranks(self.process_group)
        return Ranks(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)


def _total(
    losses: list[Loss],
    sizes: list[int],
    reduction: str,
    emphasis: Tensor | None,
    sums: Tensor,
    counts: Tensor,
) -> Tensor:
    """The loss from each task's sum and count. `sizes` says how many tasks each loss has."""
    weighted = sums * task_factors(counts, reduction)
    parts = weighted.split(sizes) if len(losses) > 1 else [weighted]
    terms = torch.cat([loss.pool(part) for loss, part in zip(losses, parts, strict=True)])
    return (terms if emphasis is None else terms * emphasis).sum()
