"""A head's scores: of all tasks, of tasks with inputs of their own, or of each row's task."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmtl._constants import constant
from torchmtl.data import locate_tasks, spoil
from torchmtl.nn._tasks import check_known


def scores_of(
    x: Any, task: Any, tasks: int | dict[Any, int], weight: Tensor, bias: Tensor | None, dim: int
) -> Any:
    """What `MultiTaskLinear.forward` returns."""
    if isinstance(x, Mapping):
        if isinstance(tasks, int) or task is not None:
            raise TypeError("x is a dict, which needs a head with named tasks, and no task=.")
        check_known(x, "x", list(tasks))
        sizes = list(tasks.values())
        biases = [None] * len(sizes) if bias is None else bias.split(sizes)
        return {
            name: _linear(_checked(x[name], f"x[{name!r}]", rows, dim), rows, offset, dim)
            for name, rows, offset in zip(tasks, weight.split(sizes), biases, strict=True)
            if name in x
        }
    x = _checked(x, "x", weight, dim)
    if task is not None:
        scores = _own_scores(x, task, tasks, weight, bias)
        return scores.movedim(-1, dim) if scores.ndim == x.ndim else scores
    scores = _linear(x, weight, bias, dim)
    if isinstance(tasks, int):
        return scores
    return dict(zip(tasks, scores.split(list(tasks.values()), dim), strict=True))


def _checked(x: Tensor, name: str, weight: Tensor, dim: int) -> Tensor:
    """The input with its features last."""
    if not -x.ndim <= dim < x.ndim or x.shape[dim] != weight.shape[1]:
        raise ValueError(
            f"{name} has the shape {tuple(x.shape)}, but the head takes {weight.shape[1]} "
            f"features along dim={dim}. Channels-first maps need dim=1, and others dim=-1."
        )
    return x if dim == -1 else x.movedim(dim, -1)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None, dim: int) -> Tensor:
    scores = functional.linear(x, weight, bias)
    return scores if dim == -1 else scores.movedim(-1, dim)


def _own_scores(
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
