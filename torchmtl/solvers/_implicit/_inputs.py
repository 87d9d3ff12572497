"""What a solve can be differentiated for, and the user's tensors that the gradients go to."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmtl.data import Dataset
from torchmtl.regularizers import Regularizer
from torchmtl.solvers._objective import DataTerm, Penalty


def check_differentiable(
    term: DataTerm, regularizer: Regularizer | None, X: Any, y: Any, sample_weight: Any
) -> None:
    """Refuse a problem whose solution has no gradient that the backward pass could find."""
    penalty = Penalty.of(regularizer, term.zeros())
    if nonsmooth := [loss for loss in term.losses if not loss.smooth]:
        raise ValueError(
            f"differentiable=True needs a smooth loss, and {nonsmooth[0]!r} is not. Use one "
            "such as 'squared', 'huber' or 'logistic'."
        )
    if not penalty.convex:
        raise ValueError(
            f"differentiable=True needs a convex regularizer, and {regularizer!r} is not: its "
            "solution can jump. Use a norm such as L21 or Trace."
        )
    if not penalty.closed_form:
        raise ValueError(
            f"differentiable=True needs a prox in closed form, and {regularizer!r} has none. Keep "
            "one of its terms, or make them the parts of a Decomposed. A Ridge may always be added."
        )
    if _is_tracked(sample_weight):
        raise ValueError(
            "sample_weight requires grad, but differentiable=True gives gradients to X, y and the "
            "regularizer only. Detach it."
        )
    if term.dataset.probabilities and _is_tracked(y):
        raise ValueError(
            "y holds class probabilities and requires grad, but differentiable=True has no "
            "gradient for those. Detach y."
        )
    if term.dataset.features.device != term.dataset.device:
        raise ValueError(
            "differentiable=True cannot stream X to another device; move X there, and leave "
            "device out."
        )
    if _is_tracked(X) and term.dataset.features.layout != torch.strided:
        raise ValueError("X is sparse and requires grad; give X.to_dense(), or detach it.")


def tracked_data(X: Any, y: Any, dataset: Dataset) -> tuple[Tensor, Tensor]:
    """The data set's features and targets, joined to the graph of the tensors they came from."""
    if isinstance(X, Mapping):
        y = [y[name] for name in X]
    elif isinstance(y, Mapping) and _is_tracked(y):
        shape = (len(dataset.targets), -1)
        y = torch.cat([_flat(each, dataset.targets).view(shape) for each in y.values()], 1)
    features, targets = (
        _flat(given, read).view(read.shape) if _is_tracked(given) else read
        for given, read in ((X, dataset.features.to(dataset.dtype)), (y, dataset.targets))
    )
    return features, targets


def _flat(given: Any, like: Tensor) -> Tensor:
    """All entries in order. Only their graph matters, so zeros stand for those without one."""
    pieces = [
        leaf.flatten().to(like) if _is_tracked(leaf) else like.new_zeros(math.prod(np.shape(leaf)))
        for leaf in _leaves(given)
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _is_tracked(given: Any) -> bool:
    return any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in _leaves(given))


def _leaves(given: Any) -> Iterator[Any]:
    if isinstance(given, Mapping | list | tuple):
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _leaves(each)
    else:
        yield given
