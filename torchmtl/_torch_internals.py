"""Every use of a private part of torch. `tests/test_torch_internals.py` says what each must do."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DistributedSampler

# torch.compiler.disable would import the compiler, which takes seconds.
eagerly = torch._disable_dynamo
# The methods through which a call of a layer runs.
FORWARD_METHODS = ("__call__", "forward", "_conv_forward")


def write_count(tensor: Tensor) -> int:
    """A number that changes with every in-place write, except those through `.data`."""
    return 0 if tensor.is_inference() else tensor._version


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording the calls."""
    return torch.compiler.is_compiling() or torch._guards.detect_fake_mode() is not None


def compiler_is_imported() -> bool:
    """If not, nothing has been compiled."""
    return "torch._dynamo" in sys.modules


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` has wrapped in this one, or else this one."""
    return dict(module.named_children()).get("_orig_mod", module)


def wrapped_sampler(sampler: DistributedSampler) -> Any:
    """The user's sampler that Lightning or Fabric shares out by this one, or None.

    `refit` meets such loaders without `torchmtl.lightning`, so this is not among its internals.
    """
    return getattr(sampler.dataset, "_sampler", None)


def optimizer_hooks(optimizer: Optimizer, kind: str) -> Iterable[Callable[..., Any]]:
    """The hooks that `register_<kind>_hook` has added, for a kind such as `"state_dict_pre"`."""
    return getattr(optimizer, f"_optimizer_{kind}_hooks").values()


def forward_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    """The module's own hooks, those before `forward` and those after it."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def flat_parameter(module: nn.Module) -> Tensor | None:
    """The parameter into which FullyShardedDataParallel has moved this module's own."""
    return module._parameters.get("_flat_param")


def is_flat_shard(parameter: Tensor) -> bool:
    """Whether FullyShardedDataParallel has flattened the parameter, or made it from others."""
    return any(getattr(parameter, mark, False) for mark in ("_fsdp_flattened", "_is_flat_param"))
