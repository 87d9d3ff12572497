"""A solution's scores and probabilities for new rows, in any layout."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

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


class LinearModel(NamedTuple):
    """The fields of a `Solution` that predictions and starts need. `flat`: y was a vector."""

    weight: Tensor
    bias: Tensor
    widths: tuple[int, ...]
    task_names: tuple[Hashable, ...] | None = None
    feature_names: tuple[Hashable, ...] | None = None
    probabilistic: tuple[bool, ...] = ()
    flat: bool = False
    parts: Mapping[str, Tensor] = {}


def predict(model: LinearModel, X: Any, task: Any) -> Tensor | list[Tensor]:
    """See `Solution.predict`."""
    widths, device = model.widths, model.weight.device
    # The solution of a differentiable solve passes gradients on, and so does X beside it.
    tracking = model.weight.requires_grad and torch.is_grad_enabled()
    with solving(device), torch.set_grad_enabled(tracking):
        if isinstance(X, list | tuple) and X and len(getattr(X[0], "shape", ())) == 2:
            if task is not None or len(X) != len(widths):
                raise ValueError(
                    f"X is a list of {len(X)} designs, and the fit has {len(widths)} tasks. Give "
                    "one design for each task and no task=, or one matrix."
                )
            weights, biases = model.weight.split(widths), model.bias.split(widths)
            return [
                _scores(_read(model, x), weight, bias).squeeze(1)
                for x, weight, bias in zip(X, weights, biases, strict=True)
            ]

        x = _read(model, X)
        if task is None:
            scores = _scores(x, model.weight, model.bias)
            return scores.squeeze(1) if model.flat else scores

        names = model.task_names
        ids = read_task_ids(
            task, n_rows=len(x), n_tasks=len(widths), task_names=names, device=device
        )
        width = ids.new_tensor(widths)
        offset = torch.arange(max(widths), device=device)
        outputs = (width.cumsum(0) - width)[ids, None] + offset.minimum(width[ids, None] - 1)
        if tracking:
            scores = _scores(x, model.weight, model.bias).gather(1, outputs)
        else:
            scores = _own_scores(x, model.weight, outputs) + model.bias[outputs]
        return (
            scores.masked_fill(offset >= width[ids, None], -torch.inf)
            .squeeze(1)
            .to(floating_dtype(x.dtype, device))
        )


def _read(model: LinearModel, X: Any) -> Tensor:
    weight = model.weight
    if isinstance(X, Tensor) and X.device.type != "cpu":
        check_device(X, "X", weight.device)
    x = read_features(X, n_features=weight.shape[1], feature_names=model.feature_names)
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


def predict_proba(model: LinearModel, X: Any, task: Any) -> Tensor | list[Tensor]:
    """See `Solution.predict_proba`."""
    # Version 1.0 did not record the losses, but only a softmax has several outputs.
    known = model.probabilistic or tuple(width > 1 for width in model.widths)
    if not any(known):
        raise ValueError(
            "No task of this solution is known to have the logistic or the cross-entropy loss, so "
            "its scores are no logits. Use predict."
        )
    scores = predict(model, X, task)
    if isinstance(scores, list):
        return [
            (z.softmax(1) if z.ndim == 2 else z.sigmoid()) * (1 if has else torch.nan)
            for z, has in zip(scores, known, strict=True)
        ]
    z = scores if scores.ndim == 2 else scores[:, None]
    widths = torch.tensor(model.widths, device=z.device)
    if task is None:
        owner = torch.repeat_interleave(widths, output_size=z.shape[1])
        softmax = _softmax_by_task(z, owner, len(widths))
    else:
        owner = read_task_ids(
            task,
            n_rows=len(z),
            n_tasks=len(widths),
            task_names=model.task_names,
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
