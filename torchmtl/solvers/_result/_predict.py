"""A solution's scores for new rows, in any layout."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.data import (
    as_matrix,
    check_device,
    floating_dtype,
    moved_if_it_fits,
    read_features,
    read_task_ids,
)

if TYPE_CHECKING:
    from torchmtl.solvers._result._solution import Solution


def predict(solution: Solution, X: Any, task: Any, flat: bool) -> Tensor | list[Tensor]:
    """See `Solution.predict`. `flat` says that y was a vector."""
    widths, device = solution.widths, solution.weight.device
    # The solution of a differentiable solve passes gradients on, and so does X beside it.
    tracking = solution.weight.requires_grad and torch.is_grad_enabled()
    with solving(device), torch.set_grad_enabled(tracking):
        if isinstance(X, list | tuple) and X and len(getattr(X[0], "shape", ())) == 2:
            if task is not None or len(X) != len(widths):
                raise ValueError(
                    f"X is a list of {len(X)} designs, and the fit has {len(widths)} tasks. Give "
                    "one design for each task and no task=, or one matrix."
                )
            weights, biases = solution.weight.split(widths), solution.bias.split(widths)
            return [
                _scores(_read(solution, x), weight, bias).squeeze(1)
                for x, weight, bias in zip(X, weights, biases, strict=True)
            ]

        x = _read(solution, X)
        if task is None:
            scores = _scores(x, solution.weight, solution.bias)
            return scores.squeeze(1) if flat else scores

        names = solution.task_names
        ids = read_task_ids(
            task, n_rows=len(x), n_tasks=len(widths), task_names=names, device=device
        )
        width = ids.new_tensor(widths)
        offset = torch.arange(max(widths), device=device)
        outputs = (width.cumsum(0) - width)[ids, None] + offset.minimum(width[ids, None] - 1)
        if tracking:
            scores = _scores(x, solution.weight, solution.bias).gather(1, outputs)
        else:
            scores = _own_scores(x, solution.weight, outputs) + solution.bias[outputs]
        return (
            scores.masked_fill(offset >= width[ids, None], -torch.inf)
            .squeeze(1)
            .to(floating_dtype(x.dtype, device))
        )


def _read(solution: Solution, X: Any) -> Tensor:
    weight = solution.weight
    if isinstance(X, Tensor) and X.device.type != "cpu":
        check_device(X, "X", weight.device)
    x = read_features(X, n_features=weight.shape[1], feature_names=solution.feature_names)
    if torch.is_grad_enabled() and isinstance(X, Tensor) and X.layout == torch.strided:
        x = X.to(x.dtype)
    return moved_if_it_fits(x, weight.device)


def _own_scores(x: Tensor, weight: Tensor, outputs: Tensor) -> Tensor:
    """Each row's products with the rows of the weight that `outputs` names for it."""
    rows = torch.arange(len(x), device=weight.device).repeat_interleave(outputs.shape[1])
    tiles = as_matrix(x, weight.device).tiles(rows[:, None], outputs.flatten(), len(weight))
    return tiles.times(_widened(weight, x)).view(outputs.shape)


def _scores(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    scores = as_matrix(x, weight.device).times(_widened(weight, x))
    return (scores.T + bias).to(floating_dtype(x.dtype, weight.device)).contiguous()


def _widened(weight: Tensor, x: Tensor) -> Tensor:
    return weight.to(torch.promote_types(floating_dtype(x.dtype, weight.device), weight.dtype))
