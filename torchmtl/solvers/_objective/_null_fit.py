"""The best model without features, which sets the scale of the tolerance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl.data import Design
from torchmtl.solvers._objective._strip_loss import StripLoss


@dataclass(frozen=True)
class NullFit:
    """The fit at W = 0.

    Attributes:
        bias: The best bias; zeros for a model without one.
        loss: The loss there.
        floor: A lower bound on the loss of any model; None without the loss's conjugate.
        rounding: How much of `loss − floor` rounding alone could explain.
    """

    bias: Tensor
    loss: float
    floor: float | None
    rounding: float

    @property
    def scale(self) -> float:
        return abs(self.loss - (self.floor or 0.0))

    def threshold(self, tol: float) -> float:
        """The gap at which a solve stops. Constant targets leave nothing to be relative to."""
        return tol * self.scale if self.scale > self.rounding else 2 * self.rounding


def fit_null(
    design: Design, loss: StripLoss, widths: tuple[int, ...], result_dtype: torch.dtype
) -> NullFit:
    """Fit the bias alone."""
    bias = loss.weights.new_zeros(design.n_outputs)
    if design.center is not None:
        task = torch.arange(len(widths), device=bias.device)
        if design.n_outputs > len(widths):
            task = torch.repeat_interleave(task.new_tensor(widths))
        for block in loss.blocks:
            best = block.loss._best_constant(block.labels)
            if len(loss.blocks) == 1:
                bias = best.flatten()
            else:
                bias[torch.isin(task, block.tasks)] = best[block.tasks].flatten()

    value = float(loss.value(design.constant_scores(bias)))
    if not math.isfinite(value):
        raise ValueError(
            f"The loss at W = 0 is {value}: y or sample_weight is too large for {bias.dtype}. "
            "Rescale it."
        )
    conjugate = loss.conjugate(design.constant_scores(torch.zeros_like(bias)))
    floor = None if conjugate is None else -float(conjugate)

    rounded = float(
        loss.value(design.constant_scores(bias * (1 + 2 * torch.finfo(result_dtype).eps)))
    )
    # A loss that is least at infinity, as for labels of one class, is followed down to epsilon.
    size = abs(value)
    if any(block.loss._least_at_infinity for block in loss.blocks):
        size += float(design.output_sums(loss.weights).sum())
    return NullFit(
        bias, value, floor, abs(rounded - value) + 64 * torch.finfo(bias.dtype).eps * size
    )
