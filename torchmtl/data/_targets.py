"""Reading and checking y and the sample weights."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._frames import column_names, series_name
from torchmtl.data._arrays import (
    as_floats,
    is_dict,
    read_dense,
    read_numbers,
)
from torchmtl.data._dataset import MANY_LABELS
from torchmtl.data._labels import check_weights, first_of


class SharedTargets(NamedTuple):
    """Targets on shared rows, `(n, n_tasks)`, and what the user called them."""

    values: Tensor
    names: tuple[Hashable, ...] | None
    keys: tuple[Hashable, ...] | None = None
    flat: bool = False


def read_shared_targets(y: Any, n_rows: int, device: torch.device) -> SharedTargets:
    """A vector, a matrix or a dict of them as one column for each task."""
    if not is_dict(y):
        values = _read_targets(y, "y", n_rows, "X", device)
        if values.ndim == 2:
            return SharedTargets(values, column_names(y))
        name = series_name(y)
        return SharedTargets(values[:, None], None if name is None else (name,), flat=True)
    if not y:
        raise ValueError("y is an empty dict; give at least one task.")
    blocks = []
    names: list[Hashable] = []
    keys: list[Hashable] = []
    for key, entry in y.items():
        block = _read_targets(entry, f"y[{key!r}]", n_rows, "X", device)
        width = math.prod(block.shape[1:])
        blocks.append(as_floats(block, device).reshape(n_rows, width))
        names += [key] if width == 1 else [f"{key}[{column}]" for column in range(width)]
        keys += [key] * width
    return SharedTargets(torch.cat(blocks, 1), tuple(names), tuple(keys))


def read_row_targets(y: Any, name: str, n_rows: int, design: str, device: torch.device) -> Tensor:
    """One target for each row of `design`, `(n_rows,)`."""
    values = _read_targets(y, name, n_rows, design, device)
    if values.ndim == 2 and values.shape[1] > 1:
        raise ValueError(
            f"{name} has the shape {tuple(values.shape)}, but each row of {design} belongs to one "
            f"task; give the shape ({n_rows},), or one X for all tasks and no task=."
        )
    return values.reshape(n_rows)


def read_sample_weight(sample_weight: Any, name: str, targets: Tensor) -> Tensor:
    """Finite, non-negative weights: one for each row, or one for each target."""
    weights = read_numbers(sample_weight, name, targets.device)
    return check_weights(weights, name, targets, columns=targets.ndim == 2, wait=True)


def _read_targets(y: Any, name: str, n_rows: int, design: str, device: torch.device) -> Tensor:
    values = read_dense(y, name, device)
    many = values.ndim == 2 and values.shape[1] > 1 and values.numel() > MANY_LABELS
    whole = many and not values.is_floating_point()
    values = values.to(device) if whole else as_floats(values, device)
    shape = tuple(values.shape)
    if values.ndim not in (1, 2) or shape[1:] == (0,):
        raise ValueError(f"{name} has the shape {shape}; give (rows,) or (rows, tasks).")
    if shape[0] != n_rows:
        advice = "transpose it" if shape[-1] == n_rows else "give one for each row"
        raise ValueError(
            f"{name} has {shape[0]} rows (its shape is {shape}), but {design} has {n_rows}; "
            f"{advice}."
        )
    if not (whole or math.isfinite(values.nansum())) and values.isinf().any():
        raise ValueError(
            f"{name} has {first_of(values, values.isinf())}; "
            "give a finite target, or NaN for a missing label."
        )
    return values
