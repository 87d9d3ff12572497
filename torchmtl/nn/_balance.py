"""Task weights that are learnt: the user's own tensors, and the uncertainty weighting."""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._constants import constant
from torchmtl.losses import Loss, Poisson, weight_of_each
from torchmtl.nn._tasks import Columns


def is_learnt(weights: Any) -> bool:
    """Whether a `task_weight`, or one of its entries, requires grad."""
    if isinstance(weights, Tensor):
        return weights.requires_grad
    if isinstance(weights, dict | nn.ParameterDict):
        return any(map(is_learnt, weights.values()))
    return isinstance(weights, list | tuple | nn.ParameterList) and any(map(is_learnt, weights))


def column_weights(weights: Any, columns: Columns, like: Tensor) -> Tensor:
    """The weight of each column of labels, with its graph if it has one."""
    # `weight_of_each` matches numbers, so it gets the weights' places in their stead.
    _, names, keys = columns
    if hasattr(weights, "keys"):  # A batch may score only some of the tasks.
        present = [key for key in weights if key in names or key in keys] or list(weights)
        kind = OrderedDict if isinstance(weights, OrderedDict) else dict  # That of a series.
        places: Any = kind((key, place) for place, key in enumerate(present))
        weights = [weights[key] for key in present]
    else:
        places = tuple(range(len(weights)))
    chosen: Any = weight_of_each(places, names, keys)
    if not isinstance(weights, Tensor) and not is_learnt(weights):
        return constant(tuple(weights[place] for place in chosen), like)
    if not isinstance(weights, Tensor):
        weights = torch.stack([torch.as_tensor(w).to(like).reshape(()) for w in weights])
    return weights.to(like)[constant(chosen, like, torch.long)]


def as_numbers(weights: Any) -> Any:
    """A `task_weight` at its present values."""
    if hasattr(weights, "keys"):
        kind = OrderedDict if isinstance(weights, OrderedDict) else dict
        return kind(zip(weights, as_numbers(list(weights.values())), strict=True))
    return tuple(w.item() if isinstance(w, Tensor) else w for w in weights)


class _Deviance(Poisson):
    """The Poisson loss less its minimum over the score."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return super().value(z, y) + self.conjugate(torch.zeros_like(y), y)


def non_negative(losses: Any) -> Any:
    """The same losses up to constants. A negative loss would drive its variance to 0."""
    if isinstance(losses, Loss):
        return _Deviance() if type(losses) is Poisson else losses
    if isinstance(losses, dict):
        return {name: non_negative(loss) for name, loss in losses.items()}
    return tuple(map(non_negative, losses))
