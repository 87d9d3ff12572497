"""Each row's scores for its own task."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmtl._constants import constant
from torchmtl.data import locate_tasks, spoil


def own_scores(
    x: Tensor, task: Any, tasks: int | dict[Any, int], weight: Tensor, bias: Tensor | None
) -> Tensor:
    """`(...)`, or `(..., most outputs)` padded with −inf if some task has several."""
    names = range(tasks) if isinstance(tasks, int) else list(tasks)
    position, known = locate_tasks(task, names, x[..., 0], "x")
    if isinstance(tasks, int) or len(tasks) == len(weight):
        return spoil(_scores_at(x, weight, bias, position[..., None]).squeeze(-1), known)
    widths = constant(tuple(tasks.values()), position)
    start, width = (widths.cumsum(0) - widths)[position, None], widths[position, None]
    offset = torch.arange(max(tasks.values()), device=x.device)
    scores = _scores_at(x, weight, bias, start + offset.minimum(width - 1))
    return spoil(scores.masked_fill(offset >= width, -torch.inf), known[..., None])


def _scores_at(x: Tensor, weight: Tensor, bias: Tensor | None, outputs: Tensor) -> Tensor:
    """The scores `(..., k)` of each row's k outputs, by the way that takes less memory."""
    if outputs.shape[-1] * x.shape[-1] >= len(weight):
        return functional.linear(x, weight, bias).gather(-1, outputs)
    scores = (functional.embedding(outputs, weight) @ x[..., None]).squeeze(-1)
    return scores if bias is None else scores + bias[outputs].to(scores.dtype)
