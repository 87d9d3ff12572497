"""From a head to the optimizers that step it, for code that is given the model alone."""

import weakref
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from torchmtl.optim._inner import reset_momentum
from torchmtl.optim._targets import Targets

# The targets hold the model, which may hold its optimizer. So both references are weak.
_LIVE: weakref.WeakKeyDictionary[Optimizer, weakref.ref[Targets]] = weakref.WeakKeyDictionary()


def register(optimizer: Optimizer, targets: Targets) -> None:
    _LIVE[optimizer] = weakref.ref(targets)


def restart(head: nn.Module) -> None:
    """Tell every ProximalOptimizer of this head that its parameters were solved anew.

    The old momentum is dropped. The subgradient is realigned at the next step, as after
    any write. Both follow from `optimizer.state`, so a run that is resumed here goes on alike.
    """
    own = set(head.parameters())
    for optimizer in list(_LIVE):
        held = (parameter for group in optimizer.param_groups for parameter in group["params"])
        for parameter in own.intersection(held):
            reset_momentum(optimizer, parameter)


@torch.no_grad()  # A look is no training step, and so warns of nothing.
def is_applied(head: Any) -> bool:
    """Whether some ProximalOptimizer regularizes each weight of the head that needs it."""
    waiting = {weight for weight in head.regularized_parameters() if weight.requires_grad}
    for optimizer, reference in list(_LIVE.items()):
        held = (parameter for group in optimizer.param_groups for parameter in group["params"])
        if (targets := reference()) is not None and not waiting.isdisjoint(held):
            with suppress(ValueError):  # An optimizer that its model has outgrown applies nothing.
                waiting -= {target.parameter for target in targets.find(optimizer)}
    return not waiting
