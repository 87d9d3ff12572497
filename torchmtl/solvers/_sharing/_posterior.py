"""Bayesian linear regression for all outputs at once, in the kernel or the Gram form.

Output t observes `targets` with precisions `h`. Its columns come in groups, and the coefficients of
group g are independent with variance `v_g`. So the targets' covariance is K = 1/h + Σ v_g·F_g·F_gᵀ.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, invert_psd
from torchmtl.solvers._sharing._columns import OutputBatch, OutputColumns, joined

# The one of the last three fields of a posterior that is worked out. The others may be empty.
Wanted = Literal["influence", "information", "total_information"] | None


class Posterior(NamedTuple):
    """What the labels say, with one row for each output.

    Attributes:
        duals: K⁻¹·targets. A group's coefficients are `v·Fᵀ·duals`.
        norms: For each group, the squared length of its coefficients over their variance.
        dof: For each group, its degrees of freedom: the expectation of `norms`.
        evidence: The log marginal likelihood, less the terms in the precisions alone.
        slack: Σ λ·(1 − λ) over the eigenvalues of the hat matrix, which is 0 for least squares.
        influence: `(outputs, labels, 2)`. How much a label's score falls without that label: the
            first group's part of it, and all of it.
        information: The diagonal of FᵀK⁻¹F for the first group.
        total_information: The sum of these matrices over the outputs, `(features, features)`.
    """

    duals: Tensor
    norms: Tensor
    dof: Tensor
    evidence: Tensor
    slack: Tensor
    influence: Tensor
    information: Tensor
    total_information: Tensor


def condition(
    groups: list[OutputColumns], variances: Tensor, targets: Tensor, h: Tensor, wanted: Wanted
) -> Posterior:
    """The posterior, by whichever of the kernel and the Gram matrix is smaller."""
    batches, width = groups[0].batches, sum(group.width for group in groups)
    found, total = [], h.new_zeros(())
    for batch in batches:
        form = _by_kernel if batch.length <= width else _by_gram
        own = variances[batch.outputs], batch.take(targets), batch.take(h)
        *fields, information = form(groups, batch, *own, wanted)
        found.append(fields)
        total = total + information
    return Posterior._make([*(joined(batches, each) for each in zip(*found, strict=True)), total])


def _factorize(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse of I + matrix, half its log determinant, and the slack. It overwrites matrix."""
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    factor, failures = torch.linalg.cholesky_ex(matrix)
    half_log_det = factor.diagonal(dim1=1, dim2=2).clamp_min(1).log().sum(1, keepdim=True)
    inverse = invert_psd(matrix) if failures.any() else torch.cholesky_inverse(factor)
    slack = inverse.diagonal(dim1=1, dim2=2).sum(1) - inverse.norm(dim=(1, 2)).square()
    return inverse, half_log_det, slack[:, None]


def _influence(first: Tensor, leverage: Tensor, duals: Tensor, h: Tensor) -> Tensor:
    return torch.stack([first, leverage], 2) * divide_or_zero(duals, h * (1 - leverage))[..., None]


def _by_kernel(
    groups: list[OutputColumns], batch: OutputBatch, v: Tensor, y: Tensor, h: Tensor, wanted: Wanted
) -> tuple[Tensor, ...]:
    """The fields of a `Posterior` for one batch, from K⁻¹."""
    root, kernels = h.sqrt(), [group.kernel(batch) for group in groups]
    scale = root[:, :, None] * root[:, None]
    matrix = torch.zeros_like(scale)
    for kernel, variance in zip(kernels, v.T, strict=True):
        matrix.addcmul_(kernel, variance[:, None, None])
    inverse, half_log_det, slack = _factorize(matrix.mul_(scale))
    unexplained = inverse.diagonal(dim1=1, dim2=2).clone()
    inverse = scale.mul_(inverse.mT)
    duals = y[:, None] @ inverse
    norms = torch.stack([((duals @ kernel) * duals).sum((1, 2)) for kernel in kernels], 1)
    leverages = [(inverse * kernel).sum(2) for kernel in kernels]
    dof, duals = torch.stack(leverages, 2).sum(1), duals[:, 0]
    influence, information, total = y[:, :0], y[:, :0], y.new_zeros(())
    if wanted == "influence":
        influence = _influence(v[:, :1] * leverages[0], 1 - unexplained, duals, h)
    elif wanted:
        columns = groups[0].of(batch)
        solved = inverse @ columns
        if wanted == "total_information":
            total = columns.expand_as(solved).flatten(0, 1).T @ solved.flatten(0, 1)
        information = solved.mul_(columns).sum(1)
    evidence = -(duals * y).sum(1, keepdim=True) / 2 - half_log_det
    return duals, norms * v, dof * v, evidence, slack, influence, information, total


def _by_gram(
    groups: list[OutputColumns], batch: OutputBatch, v: Tensor, y: Tensor, h: Tensor, wanted: Wanted
) -> tuple[Tensor, ...]:
    """The same from the coefficients' covariance, in units of their prior."""
    widths, root = [group.width for group in groups], h.sqrt()
    pieces = zip(groups, v.sqrt().T, strict=True)
    columns = torch.cat([g.of(batch) * (root * s[:, None])[..., None] for g, s in pieces], 2)
    inverse, half_log_det, slack = _factorize(columns.mT @ columns)
    coefficients = (root * y)[:, None] @ columns @ inverse
    duals = h * y - root * (coefficients @ columns.mT)[:, 0]
    first, own = widths[0], v[:, :1]
    each = torch.stack([coefficients[:, 0].square(), 1 - inverse.diagonal(dim1=1, dim2=2)])
    norms, dof = torch.stack([piece.sum(2) for piece in each.split(widths, 2)], 2)
    influence, total = y[:, :0], y.new_zeros(())
    if wanted == "influence":
        leverages = (columns @ inverse).mul_(columns)
        influence = _influence(leverages[..., :first].sum(2), leverages.sum(2), duals, h)
    if wanted == "total_information":
        total = (1 / own).sum().expand(first).diag()
        total = total - (inverse[:, :first, :first] / own[..., None]).sum(0)
    evidence = -(duals * y).sum(1, keepdim=True) / 2 - half_log_det
    information = each[1, :, : 0 if wanted in (None, "influence") else first] / own
    return duals, norms, dof, evidence, slack, influence, information, total
