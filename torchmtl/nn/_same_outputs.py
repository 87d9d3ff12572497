"""Running a model on an example, and comparing its outputs with those of a served copy."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode, and afterwards each module's own mode."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def run(model: nn.Module, example: Any) -> list[tuple[str, Tensor]]:
    """The named outputs. A dict goes to the model by keyword, unless it takes one input only."""
    example = map_tensors(torch.clone, example)  # A first layer may work in place.
    if isinstance(example, Mapping) and not isinstance(model, nn.Sequential):
        output = model(**example)
    else:
        output = model(*example) if isinstance(example, tuple | list) else model(example)
    if not (found := list(leaves(output))):
        raise TypeError(
            f"The model returns a {type(output).__name__} in which no tensor is found. Return "
            "tensors, alone or in dicts, tuples or dataclasses."
        )
    return found


def map_tensors(function: Callable[[Tensor], Tensor], example: Any) -> Any:
    """The example with the function applied to it, or to each tensor among its entries."""

    def apply(value: Any) -> Any:
        return function(value) if isinstance(value, Tensor) else value

    if isinstance(example, Mapping):
        return {key: apply(value) for key, value in example.items()}
    return list(map(apply, example)) if isinstance(example, tuple | list) else apply(example)


def leaves(output: Any, name: str = "scores") -> Iterator[tuple[str, Tensor]]:
    """Each tensor under its innermost key."""
    if isinstance(output, Tensor):
        yield name, output
    elif isinstance(output, Mapping):
        for key, value in output.items():
            yield from leaves(value, str(key))
    elif isinstance(output, tuple | list):
        for at, value in enumerate(output):
            yield from leaves(value, f"{name}_{at}")
    elif is_dataclass(output):
        yield from leaves({field.name: getattr(output, field.name) for field in fields(output)})


def is_close(found: Tensor, wanted: Tensor, tol: float, dim: Any = None, floor: float = 0) -> bool:
    """Whether the error's norm along `dim` is within `tol` of the wanted values' norm."""
    if found.shape != wanted.shape:
        return False
    found, wanted = (each.detach().cpu().double() for each in (found, wanted))
    error = (found - wanted).masked_fill((found == wanted) | (found.isnan() & wanted.isnan()), 0)
    norms = [
        torch.linalg.vector_norm(each, dim=dim) for each in (error, wanted.nan_to_num(0, 0, 0))
    ]
    return bool((norms[0] <= tol * norms[1] + floor).all())


def same_output(found: Tensor, wanted: Tensor) -> bool:
    """Equal but for what other kernels, TF32 among them, do to a whole network's output."""
    if not wanted.is_floating_point():  # Rounding may break a few ties of an argmax either way.
        ties = 1 + wanted.numel() // 4
        return found.shape == wanted.shape and int((found.cpu() != wanted.cpu()).sum()) <= ties
    # An example of zeros may give outputs that are nothing but rounding.
    return is_close(found, wanted, max(5e-3, torch.finfo(wanted.dtype).eps ** 0.5), floor=1e-5)
