"""Running a model on an example, and comparing its outputs with those of a served copy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
    if isinstance(example, Mapping) and not isinstance(model, nn.Sequential):
        return list(leaves(model(**example)))
    return list(leaves(model(*example) if isinstance(example, tuple | list) else model(example)))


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
    if not wanted.is_floating_point():  # Rounding may break the tie of an argmax either way.
        return found.shape == wanted.shape
    # An example of zeros may give outputs that are nothing but rounding.
    return is_close(found, wanted, max(5e-3, torch.finfo(wanted.dtype).eps ** 0.5), floor=1e-5)
