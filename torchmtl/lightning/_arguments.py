"""The backbone, the criterion and the inner optimizer, from the module's arguments."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torchmtl.losses import Loss, n_task_weights, one_for_each, resolve_losses
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss, Pooled, Pooling


def make_backbone(
    backbone: nn.Module | list[nn.Module] | None, pooling: Pooling | dict[Any, Pooling] | None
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
    head: MultiTaskLinear, loss: Any, reduction: str, task_weight: Any, **options: Any
) -> MultiTaskLoss:
    """Ids count the tasks in the head's order, so whatever differs between them is put in it."""
    losses, tasks = resolve_losses(loss), head.tasks
    alike = isinstance(losses, Loss) and task_weight is None and not n_task_weights(losses)
    if not isinstance(tasks, int) and not alike:
        losses = dict(zip(tasks, one_for_each(losses, list(tasks)), strict=True))
    return MultiTaskLoss(
        losses, reduction, task_weight=task_weight, dim=head.dim, tasks=tasks, **options
    )


def check_rates(**rates: Any) -> None:
    for name, value in rates.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} is {value!r}; give a number of 0 or more, or None.")


def make_optimizer(
    make: Callable[[Iterable], Optimizer], module: Any, of_head: Mapping[str, float]
) -> Optimizer:
    """A group for the learnt task weights, and a last one for a head with settings of its own."""
    shared = {} if module.lr is None else {"lr": module.lr}
    balance = [p for name, p in module.named_parameters() if name == "criterion.log_variance"]
    if not of_head and not balance:
        optimizer = make(module.parameters())
        for group in optimizer.param_groups:
            group.update(shared)
        return optimizer
    head = list(module.head.parameters())
    apart = {*head, *balance}
    rest = [parameter for parameter in module.parameters() if parameter not in apart]
    groups = [
        {"params": rest, **shared},
        *({"params": own, **shared, **of_head} for own in (balance, head)),
    ]
    optimizer = make([group for group in groups if group["params"]])
    for name in of_head:
        if name not in optimizer.defaults:
            raise ValueError(f"head_{name} is given, but {type(optimizer).__name__} has no {name}.")
    if balance and "weight_decay" in optimizer.defaults:
        optimizer.param_groups[-2]["weight_decay"] = 0.0
    return optimizer
