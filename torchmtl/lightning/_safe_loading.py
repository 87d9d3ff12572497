"""`load_from_checkpoint(weights_only=True)` imports nothing, and builds known classes only."""

import inspect
import sys
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchmtl._opting import opts_in
from torchmtl._storable import Storable
from torchmtl.lightning._internals import class_only, load_without_instantiator

# The layers, optimizers, schedulers and metrics of these packages open no file and call no
# function that an argument names. Other packages of torchmetrics download models.
PACKAGES = (
    *("torch.nn.modules.", "torch.optim.", "torchmtl."),
    *("torchmetrics.classification.", "torchmetrics.regression."),
)
KINDS = torch.nn.Module, Optimizer, LRScheduler
# A config holds these arguments of torch's layers by name.
NAMED: dict[str, Any] = {
    str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)
}
NAMED |= {"torch.nn.functional.relu": "relu", "torch._C._nn.gelu": "gelu"}


class LoadsSafely:
    """For a LightningModule or a LightningDataModule."""

    @class_only
    def load_from_checkpoint(cls: Any, checkpoint_path: Any, *args: Any, **given: Any) -> Any:
        """Lightning's. Unless `weights_only=True` is given, it trusts the file."""
        load = super().load_from_checkpoint  # type: ignore[misc]
        named = inspect.signature(load).bind(cls, checkpoint_path, *args, **given).arguments
        if not named.pop("weights_only", None):
            return load(checkpoint_path, *args, **given)
        own = named.pop("kwargs", {})
        return load_without_instantiator(_build, own, **named)


def _build(argument: str, value: Any) -> Any:
    """The object that a config's entry describes."""
    if isinstance(value, list):
        return [_build(argument, each) for each in value]
    if isinstance(value, str) and argument in ("optimizer", "scheduler", "warmup"):
        return _admitted(argument, value)
    if isinstance(value, str):
        return NAMED.get(value, value)
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("class_path"), str):
        return {key: _build(argument, each) for key, each in value.items()}
    kind = _admitted(argument, value["class_path"])
    arguments = {**value.get("init_args", {}), **value.get("dict_kwargs", {})}
    arguments = {key: _build(f"{argument}.{key}", each) for key, each in arguments.items()}
    needs_more = isinstance(kind, type) and issubclass(kind, Optimizer | LRScheduler)
    return partial(kind, **arguments) if needs_more else kind(**arguments)


def _admitted(argument: str, path: str) -> Any:
    module, _, name = path.rpartition(".")
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if found is not None and any(found is own for own in torch.serialization.get_safe_globals()):
        return found
    if isinstance(found, type):
        is_stock = issubclass(found, KINDS) and found.__module__.startswith(PACKAGES)
        if is_stock or (issubclass(found, Storable) and opts_in(found, Storable)):
            return found
    own = argument.partition(".")[0]
    raise ValueError(
        f"The checkpoint's {argument} names {path!r}, which weights_only=True does not import or "
        f"call. Pass it yourself, as in load_from_checkpoint(path, {own}=...), or admit it with "
        "torch.serialization.add_safe_globals, or leave the flag out if you trust the file."
    )
