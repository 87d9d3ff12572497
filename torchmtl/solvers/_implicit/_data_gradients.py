"""From the adjoint u to the gradients in X and y: those of −⟨u, ∇f⟩ at the fixed solution."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.data import chunks, moments
from torchmtl.solvers._implicit._fixed_point import FixedPoint
from torchmtl.solvers._objective import DataTerm


def feature_gradient(point: FixedPoint, u: Tensor, change: Tensor, to_scale: Tensor) -> Tensor:
    """The gradient in this rank's rows of X.

    Args:
        point: The solution.
        u: The adjoint of the weight.
        change: The scores of the adjoint.
        to_scale: The gradient in the design's scale that comes from the result's units alone.
    """
    term, weights = point.term, point.term.loss.weights
    design = term.design
    gradient = design.row_gradient(weights * point.derivative_change(change), -point.iterate.weight)
    gradient -= design.row_gradient(weights * point.derivatives, u)
    if not term.standardize:
        return gradient

    # The scale is a function of X too: ∂scale/∂x = −scale³·share·(x − mean).
    shares, mean, spread = moments(design, term.dataset)
    through_rows = torch.zeros_like(mean)
    center = 0 if design.center is None else design.center
    for part in chunks(*gradient.shape):
        through_rows += (gradient[part] * (design.matrix.rows(part) - center)).sum(0)
    to_scale = to_scale + term.ranks.sum(through_rows)
    factor = design.scaled(design.scaled(design.scaled(to_scale)))
    # A constant column without a bias was scaled by its distance from 0.
    origin = mean * (spread > 0)
    gradient = design.scaled(gradient)
    for part in chunks(*gradient.shape):
        gradient[part] -= (design.matrix.rows(part) - origin) * factor * shares[part, None]
    return gradient


def target_gradient(point: FixedPoint, change: Tensor) -> Tensor | None:
    """The gradient in this rank's targets; None for class ids."""
    term, dataset = point.term, point.term.dataset
    # Hard labels take a shortcut without a gradient. Where a loss is linear in them, ½ stands in.
    soft = torch.zeros_like(term.task_weights, dtype=torch.bool)
    for block in term.loss.blocks:
        soft.index_fill_(0, block.tasks, block.loss.linear_in_label)
    if dataset.task_index is not None:
        soft = soft[dataset.task_index]
    targets = dataset.targets.masked_fill(soft & ~dataset.targets.isnan(), 0.5).requires_grad_()
    with torch.enable_grad():
        loss = DataTerm(replace(dataset, y=targets), term.layout, term.losses, term.reduction).loss
        derivatives = loss.weights * loss.derivatives(point.scores)
    if not derivatives.requires_grad:
        return None
    return torch.autograd.grad(derivatives, targets, -change)[0]
