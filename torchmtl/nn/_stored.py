"""A module's tensors, which pruning or a parametrization may compute from other parameters."""

from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchmtl._sharding import gather, scatter


def pruning(module: nn.Module, name: str) -> tuple[Tensor, Tensor] | None:
    """The parameter and the mask that `torch.nn.utils.prune` keeps in place of a tensor."""
    # Pruning leaves the product as a plain attribute. A parameter is never one.
    if name not in vars(module) or not hasattr(module, f"{name}_mask"):
        return None
    return getattr(module, f"{name}_orig"), getattr(module, f"{name}_mask")


def current(module: nn.Module, name: str) -> Tensor:
    """The tensor as the next forward pass will see it. A pruned one dates from the last."""
    pruned = pruning(module, name)
    return getattr(module, name) if pruned is None else pruned[0] * pruned[1]


@torch.no_grad()
def write_all(head: nn.Module, values: Sequence[tuple[nn.Module, str, Tensor]]) -> None:
    """Give each named tensor of the head or its parts its value: all of them, or none."""
    before = [(tensor, tensor.clone()) for tensor in chain(head.parameters(), head.buffers())]
    try:
        for module, name, value in values:
            _write(module, name, value)
    except BaseException:
        for tensor, value in before:
            tensor.copy_(value)
        raise
    finally:
        for module, name, _ in values:
            if pruning(module, name) is not None:
                setattr(module, name, current(module, name))


def _write(module: nn.Module, name: str, value: Tensor) -> None:
    tensor = current(module, name)
    if value.dtype != tensor.dtype and (value.to(tensor.dtype).isinf() & value.isfinite()).any():
        raise ValueError(
            f"The head's {name} is in {tensor.dtype}, which cannot hold the new values. Keep the "
            "head in float32, or scale the features and the labels."
        )
    if (pruned := pruning(module, name)) is not None:
        parameter, mask = pruned
        if (value.to(mask.device) * (gather(mask) == 0)).any():
            raise ValueError(
                f"The head's {name} is pruned, and its mask would cut the new values. End the "
                f"pruning with torch.nn.utils.prune.remove(head, {name!r}) first."
            )
        parameter.copy_(scatter(value, parameter))
    elif parametrize.is_parametrized(module, name):
        _write_through(module, name, scatter(value.to(tensor.device), tensor))
    elif name in vars(module):
        raise ValueError(
            f"The head's {name} is no parameter: a hook, such as weight_norm's or spectral_norm's, "
            "or a wrapper computes it anew for each forward pass. Remove that first."
        )
    else:
        tensor.copy_(scatter(value, tensor))


def _write_through(module: nn.Module, name: str, value: Tensor) -> None:
    refusal = ValueError(
        f"The head's {name} is parametrized, and the parametrization cannot give the new values. "
        f"End it with torch.nn.utils.parametrize.remove_parametrizations(head, {name!r}) first."
    )
    try:
        setattr(module, name, value.clone())
    except (RuntimeError, ValueError) as error:  # It has no inverse, or none for these values.
        raise refusal from error
    found, wanted = gather(getattr(module, name)), gather(value)
    close = torch.dist(found, wanted) <= 16 * torch.finfo(value.dtype).eps * wanted.norm()
    if not close or found[wanted == 0].any():
        raise refusal
