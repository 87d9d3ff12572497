"""A solution's scores as probabilities."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmtl.data import read_task_ids

if TYPE_CHECKING:
    from torchmtl.solvers._result._solution import Solution


def predict_proba(solution: Solution, X: Any, task: Any) -> Tensor | list[Tensor]:
    """See `Solution.predict_proba`."""
    # Version 1.0 did not record the losses, but only a softmax has several outputs.
    known = solution.probabilistic or tuple(width > 1 for width in solution.widths)
    if not any(known):
        raise ValueError(
            "No task of this solution is known to have the logistic or the cross-entropy loss, so "
            "its scores are no logits. Use predict."
        )
    scores = solution.predict(X, task)
    if isinstance(scores, list):
        return [
            (z.softmax(1) if z.ndim == 2 else z.sigmoid()) * (1 if has else torch.nan)
            for z, has in zip(scores, known, strict=True)
        ]
    z = scores if scores.ndim == 2 else scores[:, None]
    widths = torch.tensor(solution.widths, device=z.device)
    if task is None:
        owner = torch.repeat_interleave(widths, output_size=z.shape[1])
        softmax = _softmax_by_task(z, owner, len(widths))
    else:
        owner = read_task_ids(
            task,
            n_rows=len(z),
            n_tasks=len(widths),
            task_names=solution.task_names,
            device=z.device,
        )[:, None]
        softmax = z.softmax(1)
    p = torch.where(widths[owner] > 1, softmax, z.sigmoid())
    return p.masked_fill(widths.new_tensor(known)[owner] == 0, torch.nan).view(scores.shape)


def _softmax_by_task(z: Tensor, owner: Tensor, n_tasks: int) -> Tensor:
    each = z.new_zeros(len(z), n_tasks)
    top = each.scatter_reduce(1, owner.expand_as(z), z.detach(), "amax", include_self=False)
    exp = (z - top[:, owner]).exp()
    return exp / each.index_add(1, owner, exp)[:, owner]
