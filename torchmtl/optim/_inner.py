"""What must be known of the inner optimizer: whether it can be wrapped, and what it remembers."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

# Entries of a parameter's state, in torch's optimizers and in the common Lookahead wrappers.
MOMENTA = ("exp_avg", "momentum_buffer", "prev", "slow_momentum")
WEIGHT_COPIES = ("ax", "cached_params", "slow_buffer", "slow_params")


def check(optimizer: Optimizer) -> None:
    """Refuse what cannot minimise loss + R under the wrapper."""
    for layer in _layers(optimizer):
        keeps_modes = any("train_mode" in group for group in getattr(layer, "param_groups", ()))
        if keeps_modes or "schedulefree" in type(layer).__name__.lower():
            raise TypeError(
                f"optimizer is a {type(layer).__name__}, which like any schedule-free optimizer "
                "keeps other weights than those it steps on, so they would have no zeros. Give "
                "the head to an optimizer of its own, such as AdamW, and wrap that one."
            )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a torch optimizer, such as torch.optim.Adam(model.parameters()), "
            f"not {optimizer!r}."
        )
    if optimizer.defaults.get("differentiable"):
        raise ValueError(
            "optimizer has differentiable=True, but autograd does not follow this step. Call "
            "regularizer.prox, which is differentiable, in a loop of your own."
        )


def parameters(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def takes_master_weights(optimizer: Optimizer) -> bool:
    """Whether it knows a parameter only by its place in a group and its entry in the state."""
    homes = {kind.__module__ for kind in type(optimizer).__mro__} - {Optimizer.__module__}
    is_torchs = any(home.startswith("torch.optim.") for home in homes)
    return is_torchs and not isinstance(optimizer, LBFGS) and len(list(_layers(optimizer))) == 1


def minimises_within_a_step(optimizer: Optimizer) -> bool:
    group = optimizer.param_groups[0]
    return isinstance(optimizer, LBFGS) and (
        group["max_iter"] > 1 or group["line_search_fn"] is not None
    )


def momenta(optimizer: Optimizer, parameter: Tensor) -> list[Tensor]:
    entries = optimizer.state.get(parameter, {}).items()
    return [value for name, value in entries if name in MOMENTA and isinstance(value, Tensor)]


@torch.no_grad()
def reset_momentum(optimizer: Optimizer, parameter: Tensor) -> None:
    """Drop what would pull a rewritten parameter back. Second moments stay: they set the scale."""
    for layer in _layers(optimizer):
        states = getattr(layer, "state", {})
        if isinstance(layer, LBFGS):  # One history, of all parameters together.
            for state in states.values():
                if "n_iter" in state:
                    state["n_iter"] = 0
        for name, value in states.get(parameter, {}).items():
            if isinstance(value, Tensor) and name in MOMENTA:
                value.zero_()
            elif isinstance(value, Tensor) and name in WEIGHT_COPIES:
                value.copy_(parameter)


def _layers(optimizer: Any) -> Iterator[Any]:
    """The optimizer, and those that it wraps."""
    yield optimizer
    for value in getattr(optimizer, "__dict__", {}).values():
        if isinstance(value, Optimizer) and value is not optimizer:
            yield from _layers(value)
