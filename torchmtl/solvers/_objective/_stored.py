"""A point as the result's dtype will hold it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._objective._data_term import DataTerm
from torchmtl.solvers._objective._iterate import Iterate
from torchmtl.solvers._objective._penalty import Penalty


class Stored(NamedTuple):
    """The rounded point, which is the iterate itself if nothing is lost, and its rounded sum."""

    point: Iterate
    weight: Tensor


def as_stored(term: DataTerm, penalty: Penalty, iterate: Iterate) -> Stored:
    """Round the parts and the bias in the user's units, and bring them back to the design's."""
    design, dtype = term.design, term.dataset.dtype
    if dtype == iterate.parts.dtype:
        return Stored(iterate, iterate.weight)
    # Rounding may step out of a constraint, and shrinking steps back in.
    for shrink in (0, 1, 8, 64):
        stored = design.scaled(iterate.parts * (1 - shrink * torch.finfo(dtype).eps)).to(dtype)
        parts = design.unscaled(stored.to(iterate.parts))
        if math.isfinite(float(penalty.value(parts))):
            break
    weight = design.unscaled(stored.sum(0).to(parts))
    bias = term.centered_bias(weight, term.user_bias(weight, iterate.bias).to(dtype).to(weight))
    if len(parts) == 1 and torch.equal(parts, iterate.parts) and torch.equal(bias, iterate.bias):
        return Stored(iterate, weight)
    return Stored(replace(iterate, parts=parts, bias=bias, scores=None), weight)
