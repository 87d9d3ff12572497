"""A point whose slopes pull on no free direction, found without an array of all scores.

It is the minimiser along those directions, to rounding. Newton's method finds it by conjugate
gradients, with differences of gradients for the Hessian's products.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl.solvers._certificate import BlockCertifier
from torchmtl.solvers._curvature import (
    Classes,
    SharedBasis,
    SharedCurvature,
    measure,
    spread_scales,
)
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

NEWTON_STEPS, CONJUGATE_GRADIENT_STEPS = 12, 100
# Each step's linear system is solved until its squared residual has fallen by this factor.
ACCURACY = 1e-8
# Only up to this many features is the preconditioner a full matrix.
MOST_FEATURES = 2048


def with_free_witness(problem: Problem, point: Iterate) -> Iterate:
    """The point with such a witness, or with the nearest that was found."""
    term, certifier, dual_point = problem.term, problem.certifier, point.dual_point or point
    blocks = term.row_blocks(point.bias.dtype)
    assert blocks is not None
    assert isinstance(certifier, BlockCertifier)
    dense = term.dataset.features.layout == torch.strided
    moments = measure(
        term, blocks, dual_point, 1 + (dense and term.design.n_features <= MOST_FEATURES)
    )
    assert moments.spread is not None
    basis = SharedBasis(moments.spread, spread_scales(moments.spread), moments.noise)
    model = SharedCurvature(moments, basis, Classes(term.widths, point.bias))
    has_bias = term.design.center is not None

    def free(weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([certifier.free_space.project(weight), bias[:, None] * has_bias], 1)

    def gradient(x: Tensor) -> Tensor:
        problem.report_progress(None)
        return free(*blocks.evaluate(x[:, :-1], x[:, -1], with_loss=False)[1:])

    def precondition(neg_gradient: Tensor) -> Tensor:
        return free(
            *model.to_step(
                model.of_gradient(neg_gradient[:, :-1], neg_gradient[:, -1]) / model.diagonal
            )
        )

    def reach(x: Tensor) -> float:
        """About the largest change of an output's scores."""
        coordinates = model.of_step(x[:, :-1], x[:, -1])
        sizes = model.reach(coordinates).amax() + coordinates[:, -1].abs().amax()
        return float(term.ranks.first(sizes))

    x = torch.cat([dual_point.weight, dual_point.bias[:, None]], 1)
    for _ in range(NEWTON_STEPS):
        here = gradient(x)
        if term.ranks.first(certifier.rounding_share(here[:, :-1], here[:, -1])) <= 0.25:
            break

        def hessian_times(step: Tensor, x: Tensor = x, here: Tensor = here) -> Tensor:
            length = torch.finfo(x.dtype).eps ** 0.5 / reach(step)
            return (gradient(x.add(step, alpha=length)) - here) / length

        step = _conjugate_gradients(hessian_times, precondition, here, term.ranks.first)
        x = term.ranks.first(x - step / max(reach(step), 1))
    return replace(point, dual_point=Iterate(x[None, :, :-1], x[:, -1]))


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    agreed: Callable[[Tensor], Tensor],
) -> Tensor:
    found, direction = torch.zeros_like(residual), precondition(residual)
    energy = first = float(agreed((residual * direction).sum()))
    for _ in range(CONJUGATE_GRADIENT_STEPS):
        if not energy > ACCURACY * first:
            break
        image = times(direction)
        if not (curvature := float(agreed((image * direction).sum()))) > 0:
            break
        found.add_(direction, alpha=energy / curvature)
        residual = residual.add(image, alpha=-energy / curvature)
        towards = precondition(residual)
        before, energy = energy, float(agreed((residual * towards).sum()))
        direction = towards.add_(direction, alpha=energy / before)
    return found
