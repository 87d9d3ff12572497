"""From a sparse or low-rank head to a smaller network of plain torch modules."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmtl.nn import _layers
from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._plain_head import plain_head


class Slot(NamedTuple):
    """A layer, with its parent and its name there."""

    parent: nn.Module
    name: str
    module: Any

    def fill(self, module: nn.Module) -> None:
        setattr(self.parent, self.name, module)


def narrow(*modules: nn.Module, factor: bool | None = None) -> Any:
    """A copy of a network without the units that its head does not use, with the same outputs.

    The head keeps only the features in `head.support`, and so does the last `nn.Linear` or
    convolution before it. Between them may stand torch's elementwise activations, dropout,
    `PReLU`, batch and instance norms, pooling and `Flatten`. After any other layer, such as
    `LayerNorm`, the units stay, and the small head selects its columns.

    The head becomes an `nn.Linear`, or a `torch.fx` module if it selects columns or returns a dict.
    It scores all tasks, and takes no `task=`.

    Args:
        modules: An `nn.Sequential`, nested or not, that ends in a `MultiTaskLinear`. Or the layers
            one by one, as in `layer, head = narrow(layer, head)`; whatever a model's `forward`
            does between them must then treat each unit or channel by itself. Or any other model,
            whose heads then select their columns.
        factor: Whether a head of low rank becomes two thin layers, where those are smaller. None
            does so under `MaxRank`.

    Returns:
        Plain torch modules, in the structure given. The originals are not changed.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(8, 3)
        >>> head.weight.data[:, 2:] = 0
        >>> mtl.narrow(torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.ReLU(), head))
        Sequential(
          (0): Linear(in_features=5, out_features=2, bias=True)
          (1): ReLU()
          (2): Linear(in_features=2, out_features=3, bias=True)
        )
    """
    is_whole = len(modules) == 1
    model = _copy(nn.Sequential(*modules))
    model.training = any(module.training for module in modules)
    chain = list(_chain(model))
    if chain and isinstance(chain[-1].module, MultiTaskLinear):
        *before, last = chain
        offered = _drop_units(before, last.module, is_whole)
        last.fill(plain_head(last.module, offered, factor))
    elif not is_whole or not any(_heads(model)):
        raise TypeError(
            f"The last module is a {type(chain[-1].module if chain else None).__name__}, not a "
            "MultiTaskLinear. Give a model that holds a head, or the layers that end in one, as in "
            "narrow(layer, head)."
        )
    for slot in list(_heads(model)):
        slot.fill(plain_head(slot.module, None, factor))
    return model[0] if is_whole else model


def _copy(model: nn.Sequential) -> nn.Sequential:
    # Pruning leaves a computed weight on its layer, which deepcopy refuses.
    values = (value for module in model.modules() for value in vars(module).values())
    computed = (value for value in values if isinstance(value, Tensor) and not value.is_leaf)
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})


def _children(parent: nn.Module) -> Iterator[Slot]:
    # named_children() skips a layer's second use.
    for name, module in parent.named_modules(remove_duplicate=False):
        if name and "." not in name:
            yield Slot(parent, name, module)


def _chain(parent: nn.Module) -> Iterator[Slot]:
    """Each layer in the order in which it runs."""
    for slot in _children(parent):
        is_chain = isinstance(slot.module, nn.Sequential)
        if is_chain and type(slot.module).forward is nn.Sequential.forward:
            yield from _chain(slot.module)
        else:
            yield slot


def _heads(model: nn.Module) -> Iterator[Slot]:
    slots = (slot for parent in model.modules() for slot in _children(parent))
    return (slot for slot in slots if isinstance(slot.module, MultiTaskLinear))


def _drop_units(before: list[Slot], head: MultiTaskLinear, is_whole: bool) -> Tensor | None:
    """Narrow the layers before the head, if they allow it. The features that still reach it."""
    if (route := _route(before, is_whole)) is None:
        return None
    source, spatial, flat = route
    width = len(source.module.weight)
    # Flattening gives each channel as many features as it has places.
    places = max(head.in_features // width, 1) if source.module.weight.ndim > 2 else 1
    _layers.check_width(source.module, width * places, head.in_features)
    kept = head.support.view(width, places).any(1).nonzero()[:, 0]
    has_own = any(type(slot.module) in _layers.PER_UNIT for slot in flat)
    if len(kept) == 0 and (has_own or source.module.weight.ndim > 2):
        kept = kept.new_zeros(1)  # These layers do not run on zero units.
    offered = (kept[:, None] * places + torch.arange(places, device=kept.device)).flatten()

    source.fill(_layers.with_rows(source.module, kept))
    for slot in spatial:
        slot.fill(_layers.with_units(slot.module, kept, width))
    for slot in flat:
        slot.fill(_layers.with_units(slot.module, offered, head.in_features))
    return offered


def _route(before: list[Slot], is_whole: bool) -> tuple[Slot, list[Slot], list[Slot]] | None:
    """The layer that makes the head's features, and those after it on channels and on vectors."""
    made = [_layers.made_dimensions(slot.module) for slot in before]
    start = max((at for at, each in enumerate(made) if each is not None), default=None)
    if start is None:
        return None
    dimensions, after = made[start] or 0, before[start + 1 :]
    flattens = (at for at, slot in enumerate(after) if _is_flatten(slot.module))
    spatial, flat = [], after
    if dimensions:
        at = next(flattens, len(after))
        if at == len(after) and is_whole:
            return None  # The head reads the last spatial dimension, and not the channels.
        spatial, flat = after[:at], after[at + 1 :]
    passes = [_layers.passes_units(slot.module, dimensions) for slot in spatial]
    passes += [_layers.passes_units(slot.module, 0) for slot in flat]
    return (before[start], spatial, flat) if all(passes) else None


def _is_flatten(module: Any) -> bool:
    return type(module) is nn.Flatten and (module.start_dim, module.end_dim) == (1, -1)
