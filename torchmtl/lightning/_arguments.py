"""The backbone, the criterion and the inner optimizer, from the module's arguments."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torchmtl.losses import Loss, n_task_weights
from torchmtl.nn import MultiTaskLoss, Pooled, Pooling, one_for_each, resolve_losses


def make_backbone(
    backbone: nn.Module | list[nn.Module] | None, pooling: Pooling | None
) -> nn.Module:
    if isinstance(backbone, list | None):
        backbone = nn.Sequential(*backbone or ())
    if isinstance(backbone, Pooled) and pooling not in (None, backbone.pooling):
        raise ValueError(f"pooling is {pooling!r}, but the backbone pools by {backbone.pooling!r}.")
    if not isinstance(backbone, Pooled):
        if pooling is None and not type(backbone).__module__.startswith("transformers."):
            return backbone
        backbone = Pooled(backbone, pooling or "mean")
    # A pretrained model comes without dropout, and the Trainer leaves a module's mode alone.
    return backbone.train(any(parameter.requires_grad for parameter in backbone.parameters()))


def make_criterion(
    tasks: int | Mapping[Any, int], loss: Any, reduction: str, task_weight: Any, ignore_index: Any
) -> MultiTaskLoss:
    """Ids count the tasks in the head's order, so whatever differs between them is put in it."""
    losses = resolve_losses(loss)
    alike = isinstance(losses, Loss) and task_weight is None and not n_task_weights(losses)
    if not isinstance(tasks, int) and not alike:
        losses = dict(zip(tasks, one_for_each(losses, list(tasks)), strict=True))
    return MultiTaskLoss(losses, reduction, task_weight=task_weight, ignore_index=ignore_index)


def check_rates(**rates: Any) -> None:
    for name, value in rates.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} is {value!r}; give a number of 0 or more, or None.")


def make_optimizer(
    make: Callable[[Iterable], Optimizer],
    model: nn.Module,
    head: nn.Module,
    lr: float | None,
    of_head: Mapping[str, float],
) -> Optimizer:
    """One group of parameters; or, if the head has settings, a second and last one for it."""
    shared = {} if lr is None else {"lr": lr}
    if not of_head:
        optimizer = make(model.parameters())
        for group in optimizer.param_groups:
            group.update(shared)
        return optimizer
    own = set(head.parameters())
    rest = [{"params": [p for p in model.parameters() if p not in own], **shared}]
    last = {"params": list(head.parameters()), **shared, **of_head}
    optimizer = make([*(group for group in rest if group["params"]), last])
    for name in of_head.keys() - optimizer.defaults.keys():
        raise ValueError(f"head_{name} is given, but {type(optimizer).__name__} has no {name}.")
    return optimizer
