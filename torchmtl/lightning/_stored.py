"""The head and the loss as plain data, which torch loads safely. Checkpoints hold this form."""

from typing import Any

from torch import nn

from torchmtl._storable import from_config, to_config
from torchmtl.losses import LOSSES, Loss
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss
from torchmtl.regularizers import Regularizer

# Format 1 has a loss's short name where format 2 has its class's.
FORMAT = 2


def store(backbone: nn.Module, head: MultiTaskLinear, criterion: MultiTaskLoss) -> dict[str, Any]:
    """The module's arguments by name. A user's class that is not `Storable` is marked as such."""
    losses = criterion.loss
    stored: dict[str, Any] = {"task_weight": criterion.task_weight}
    if type(backbone) is nn.Sequential and len(backbone) == 0:
        stored["backbone"] = None
    for name, describe, value in [("head", _plain_head, head), ("loss", _plain_losses, losses)]:
        try:
            stored[name] = {"format": FORMAT, "value": describe(value)}
        except TypeError:
            stored[name] = {"format": FORMAT, "value": None}
    return stored


def restore_head(head: Any, backbone: nn.Module) -> MultiTaskLinear:
    """The head itself, or a new one from its stored form, in the backbone's dtype."""
    if isinstance(head, MultiTaskLinear):
        return head
    if not _is_stored(head):
        raise TypeError(f"head is of type {type(head).__name__}; give a MultiTaskLinear.")
    arguments = dict(_value(head, "head"))
    if arguments["regularizer"] is not None:
        arguments["regularizer"] = from_config(arguments["regularizer"], Regularizer)
    dtypes = (each.dtype for each in backbone.parameters() if each.is_floating_point())
    return MultiTaskLinear(**arguments, dtype=next(dtypes, None))


def restore_loss(loss: Any) -> Any:
    """The argument itself, or the losses that it is the stored form of."""
    return _losses_from(_value(loss, "loss")) if _is_stored(loss) else loss


def _is_stored(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("format"), int)


def _value(stored: dict[str, Any], name: str) -> Any:
    if stored["format"] > FORMAT:
        raise ValueError(
            f"The checkpoint's {name} has the format {stored['format']}, and this version of "
            f"torchmtl reads up to {FORMAT}; upgrade it."
        )
    if stored["value"] is None:
        raise ValueError(
            f"The checkpoint does not describe its {name}, which has a class of your own in it. "
            f"Pass it again, as in load_from_checkpoint(path, {name}=...)."
        )
    return stored["value"]


def _plain_head(head: MultiTaskLinear) -> dict[str, Any]:
    if type(head) is not MultiTaskLinear:
        raise TypeError(head)
    return {
        "in_features": head.in_features,
        "tasks": head.tasks,
        "bias": head.bias is not None,
        "regularizer": None if head.regularizer is None else to_config(head.regularizer),
        **({} if head.dim == -1 else {"dim": head.dim}),
    }


def _plain_losses(losses: Any) -> dict[str, Any]:
    if isinstance(losses, dict):
        return {"by_name": {name: _plain_losses(loss) for name, loss in losses.items()}}
    if isinstance(losses, tuple):
        return {"in_order": [_plain_losses(loss) for loss in losses]}
    return to_config(losses)


def _losses_from(plain: dict[str, Any]) -> Loss | list[Any] | dict[Any, Any]:
    if "by_name" in plain:
        return {name: _losses_from(loss) for name, loss in plain["by_name"].items()}
    if "in_order" in plain:
        return [_losses_from(loss) for loss in plain["in_order"]]
    if plain["name"] in LOSSES:
        plain = {**plain, "name": type(LOSSES[plain["name"]]).__name__}
    return from_config(plain, Loss)
