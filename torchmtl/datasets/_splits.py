"""Training, validation and test rows for the examples and the configs, as float32 tensors.

All but the digits are read from the folder that TORCHMTL_DATA names. Whatever is standardised is
standardised by the training rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmtl._extras import require_extra
from torchmtl.datasets._loaders import load_scene, load_school, load_tox21
from torchmtl.datasets._task_data import TaskData


class Rows(NamedTuple):
    x: Tensor
    y: Any
    task: Tensor | None = None


def digits(seed: int = 0) -> list[Rows]:
    """8 × 8 images, split 60/15/25. The tasks are the digit and the image's total ink."""
    require_extra("sklearn", "sklearn", "The digits data set")
    from sklearn.datasets import load_digits

    pixels, digit = map(torch.as_tensor, load_digits(return_X_y=True))
    x = pixels.float() / 16
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    parts = order.tensor_split([int(0.6 * len(x)), int(0.75 * len(x))])
    ink = _standardise(x.sum(1), by=x[parts[0]].sum(1))
    return [Rows(x[rows], {"digit": digit[rows], "ink": ink[rows]}) for rows in parts]


def scene(seed: int = 0) -> list[Rows]:
    """The published test rows, and the published training rows split 80/20."""
    train, val = load_scene(subset="train", dtype=torch.float32).split(0.8, seed=seed)
    test = load_scene(subset="test", dtype=torch.float32)
    return [Rows(_standardise(part.X, by=train.X), part.y) for part in (train, val, test)]


def tox21(seed: int = 0) -> list[Rows]:
    """Fingerprints split 60/20/20, with equal ones on the same side."""
    return [Rows(part.X, part.y) for part in _in_three(load_tox21(dtype=torch.float32), seed)]


def school(seed: int = 0) -> list[Rows]:
    """Each school's pupils split 60/20/20, with standardised features and scores."""
    parts = _in_three(load_school(dtype=torch.float32), seed)
    train = parts[0]
    return [
        Rows(_standardise(part.X, by=train.X), _standardise(part.y, by=train.y), part.task)
        for part in parts
    ]


SPLITS = {split.__name__: split for split in (digits, scene, tox21, school)}


def _in_three(data: TaskData, seed: int) -> tuple[TaskData, ...]:
    train, rest = data.split(0.6, seed=seed)
    return train, *rest.split(0.5, seed=seed)


def _standardise(values: Tensor, by: Tensor) -> Tensor:
    return (values - by.mean(0)) / by.std(0).clamp_min(1e-6)
