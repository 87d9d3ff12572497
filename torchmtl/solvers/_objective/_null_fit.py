"""The best model without features, and what a tolerance is relative to.

Each task has a scale of its own, so that none hides behind a larger one.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmtl.data import Design
from torchmtl.solvers._objective._block import LossBlock
from torchmtl.solvers._objective._weighted_loss import WeightedLoss

DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}
# At the default tolerance, the error may be this share of any one task's scale. With fewer tasks
# than MANY_TASKS the share is smaller in proportion, and tasks of about one scale never feel it.
OWN_SHARE = {torch.float64: 1e-3, torch.float32: 1e-2}
MANY_TASKS = 25
# Sums are trusted to this many rounding errors.
RESOLUTION = 64
# A task is beyond a certificate once the rounding of the whole loss is this share of its scale.
UNRESOLVED = 0.05


def own_scales(sizes: Tensor, weights: Tensor, classifies: Tensor) -> Tensor:
    """Each task's size, where classification tasks divide their total by their weights.

    They have one unit, so a label is not on a smaller scale for being rare.
    """
    pooled = weights * ((sizes * classifies).sum() / (weights * classifies).sum())
    return torch.where(classifies, pooled.nan_to_num(0), sizes)


def tolerance_factors(classifies: Tensor, result_dtype: torch.dtype) -> Tensor:
    """How many times `tol` the error may be of each task's own scale."""
    most = OWN_SHARE[result_dtype] / DEFAULT_TOL[result_dtype]
    factor = most * min(len(classifies) / MANY_TASKS, 1)
    return (classifies * classifies.sum()).clamp_min(factor)


def finest_share(like: Tensor, result_dtype: torch.dtype) -> float:
    """The least share of a sum to which the default tolerance can still be relative."""
    return RESOLUTION * torch.finfo(like.dtype).eps / DEFAULT_TOL[result_dtype]


def derivative_units(
    squares: Tensor, weights: Tensor, classifies: Tensor, result_dtype: torch.dtype
) -> Tensor:
    """The same rule for residuals: what each output's squared gradient is relative to.

    Args:
        squares: Each output's weighted sum of squared derivatives at W = 0.
        weights: Each output's sum of label weights.
        classifies: Whether an output belongs to a classification.
        result_dtype: It sets the default tolerance.
    """
    total = squares.sum()
    own = own_scales(squares, weights, classifies) * tolerance_factors(classifies, result_dtype)
    # A gradient grows with its output's weight, and the features' scales are for the mean weight.
    own = own * (weights / weights.mean())
    own = own.maximum(total * finest_share(squares, result_dtype) ** 2).minimum(total)
    return torch.where(squares > total * torch.finfo(squares.dtype).eps ** 1.5, own, total)


@dataclass(frozen=True)
class NullFit:
    """The fit at W = 0.

    Attributes:
        bias: The best bias; zeros for a model without one.
        loss: The loss there.
        floor: A lower bound on the loss of any model; None without the loss's conjugate.
        rounding: How much of `loss − floor` rounding alone could explain.
        unit: What `tol` multiplies: `scale`, or less where some task's own scale is far smaller.
            It is 0 where all targets are constant.
        unresolved: The tasks that are too small to show in the sum of all.
        classifies: The outputs that belong to a classification.
    """

    bias: Tensor
    loss: float
    floor: float | None
    rounding: float
    unit: float
    unresolved: Tensor
    classifies: Tensor

    @property
    def scale(self) -> float:
        return abs(self.loss - (self.floor or 0.0))

    def threshold(self, tol: float) -> float:
        """The gap at which a solve stops. Constant targets leave nothing to be relative to."""
        return tol * self.unit if self.unit else 2 * self.rounding

    def joint_threshold(self, tol: float) -> float:
        """The gap that the result may have once it is rounded, for all tasks together."""
        joint = tol * self.scale if self.scale > self.rounding else 2 * self.rounding
        return max(joint, self.threshold(tol))


def fit_null(
    design: Design,
    loss: WeightedLoss,
    widths: tuple[int, ...],
    weights: Tensor,
    result_dtype: torch.dtype,
) -> NullFit:
    """Fit the bias alone. `weights` has each task's total."""
    bias = loss.weights.new_zeros(design.n_outputs)
    task = torch.arange(len(widths), device=bias.device)
    if design.n_outputs > len(widths):
        task = torch.repeat_interleave(task.new_tensor(widths), output_size=design.n_outputs)
    if design.center is not None:
        for block in loss.blocks:
            best = block.best_constant()
            if len(loss.blocks) == 1:
                bias = best.flatten()
            else:
                bias[torch.isin(task, block.tasks)] = best[block.tasks].flatten()

    constants = design.per_tile(bias)
    values = rounded = loss.at_constants(LossBlock.task_values, constants)
    if design.center is not None:
        moved = constants * (1 + 2 * torch.finfo(result_dtype).eps)
        rounded = loss.at_constants(LossBlock.task_values, moved)
    floors = torch.zeros_like(values)
    is_norm = all(block.loss.of_residual_norm and block.loss.builtin for block in loss.blocks)
    if loss.has_conjugate and not is_norm:
        floors = -loss.at_constants(LossBlock.task_conjugates, torch.zeros_like(constants))
    # A loss that is least at infinity, as for labels of one class, is followed down to epsilon.
    sizes = values.abs() + weights * any(block.loss.least_at_infinity for block in loss.blocks)
    roundings = (rounded - values).abs() + RESOLUTION * torch.finfo(bias.dtype).eps * sizes

    classifies = torch.zeros_like(values, dtype=torch.bool)
    for block in loss.blocks:
        classifies.index_fill_(0, block.tasks, block.loss.classifies)
    scales = own_scales((values - floors).abs(), weights, classifies)
    scales = torch.where(scales > roundings, scales, math.inf)
    least = (scales * tolerance_factors(classifies, result_dtype)).amin()
    sums = torch.stack([values, floors, roundings, sizes]).sum(1)
    value, floor, rounding, size, least = torch.cat([sums, least[None]]).tolist()
    if not math.isfinite(value):
        raise ValueError(
            f"The loss at W = 0 is {value}: y or sample_weight is too large for {bias.dtype}. "
            "Rescale it."
        )
    finest = finest_share(bias, result_dtype) * size
    return NullFit(
        bias=bias,
        loss=value,
        floor=floor if loss.has_conjugate else None,
        rounding=rounding,
        unit=min(max(least, finest), abs(value - floor)) if least < math.inf else 0.0,
        unresolved=scales * UNRESOLVED < finest * DEFAULT_TOL[result_dtype],
        classifies=classifies[task],
    )
