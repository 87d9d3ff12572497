"""The loss that `solve` minimises, for a training loop."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmtl.data import Ranks, spoil
from torchmtl.losses import Loss, check_reduction, task_factors
from torchmtl.nn._batch import per_row_blocks, shared_row_blocks
from torchmtl.nn._joined import JoinedGradient
from torchmtl.nn._task_losses import resolve_losses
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

    Examples:
        >>> import torch, torchmtl as mtl
        >>> criterion = mtl.MultiTaskLoss("squared")
        >>> criterion(torch.zeros(2, 2), torch.tensor([[1.0, 2.0], [1.0, torch.nan]]))
        tensor(2.5000)
        >>> criterion(torch.zeros(3), torch.tensor([1.0, 2.0, 1.0]), task=torch.tensor([0, 1, 0]))
        tensor(2.5000)
    """

    def __init__(
        self,
        loss: LossChoice = "squared",
        reduction: str = "task_mean",
        *,
        process_group: Any = "auto",
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        self.loss, self.reduction = resolve_losses(loss), reduction
        self.process_group = process_group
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
            task: `(...)`, each row's task. With a list or dict of losses, these are in the order
                of the head's tasks.
            sample_weight: One for each row or for each label. A weight of k acts as k copies.
        """
        ranks, labels = self._ranks(), None
        joined = ranks.distributed and torch.is_grad_enabled()
        if task is None:
            blocks = shared_row_blocks(self.loss, scores, y, sample_weight)
        else:
            blocks, labels = per_row_blocks(self.loss, scores, y, task, sample_weight, joined)
        losses, sums, counts, valid = zip(*blocks, strict=True)
        total = partial(_total, losses, [len(part) for part in sums], self.reduction)
        if joined:
            value = JoinedGradient.apply(torch.cat(sums), torch.cat(counts), total, ranks, labels)
        else:
            value = total(torch.cat(sums), torch.cat(counts))
        return spoil(value, torch.stack(valid).all())

    def extra_repr(self) -> str:
        return f"loss={self.loss!r}, reduction={self.reduction!r}"

    def _ranks(self) -> Ranks:
        if self.process_group != "auto":
            return Ranks(self.process_group)
        return Ranks(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)


def _total(
    losses: tuple[Loss, ...], sizes: list[int], reduction: str, sums: Tensor, counts: Tensor
) -> Tensor:
    """The loss from each task's sum and count. `sizes` says how many tasks each loss has."""
    weighted = sums * task_factors(counts, reduction)
    parts = weighted.split(sizes) if len(losses) > 1 else [weighted]
    return torch.cat([loss.pool(part) for loss, part in zip(losses, parts, strict=True)]).sum()
