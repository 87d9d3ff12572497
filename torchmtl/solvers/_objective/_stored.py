"""A point as the result's dtype will hold it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._objective._data_term import DataTerm
from torchmtl.solvers._objective._iterate import Iterate
from torchmtl.solvers._objective._penalty import Penalty

# The share of the loss at W = 0 from which the rounding of the bias is made up for.
BIAS_ERROR = 1e-6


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
    user_bias = term.user_bias(weight, iterate.bias).to(dtype).to(weight)
    bias = term.centered_bias(weight, user_bias)
    lost = iterate.bias - bias
    if (
        len(parts) == 1
        and lost.square().amax() * term.task_weights.sum() > BIAS_ERROR * term.null_fit.scale
    ):
        assert design.center is not None
        compensated = design.unscaled(_compensated(stored[0], design.center, lost).to(weight))
        if math.isfinite(float(penalty.value(compensated[None]))):
            parts, weight, bias = (
                compensated[None],
                compensated,
                term.centered_bias(compensated, user_bias),
            )
    if len(parts) == 1 and torch.equal(parts, iterate.parts) and torch.equal(bias, iterate.bias):
        return Stored(iterate, weight)
    return Stored(replace(iterate, parts=parts, bias=bias, scores=None), weight)


def _compensated(weight: Tensor, center: Tensor, lost: Tensor) -> Tensor:
    """The weight with the score `lost` put back, by a slight change of one entry in each row.

    Large means make a large bias, which rounds coarsely. The smallest term w·center rounds finely.
    """
    terms = (weight * center).abs()
    able = terms > 1e3 * lost.abs()[:, None]
    finest = terms.masked_fill(~able, math.inf).argmin(1, keepdim=True)
    change = torch.where(able.gather(1, finest), lost[:, None] / center[finest], 0)
    return weight.to(center).scatter_add(1, finest, change).to(weight.dtype)
