"""Minimising the loss along the penalty's null space, without an array of all scores.

The loss's derivatives there are dual feasible, to rounding. Newton's method finds the point by
conjugate gradients, with differences of gradients for the Hessian's products. Here a weight carries
its bias as a last column.
"""

from itertools import islice

import torch
from torch import Tensor

from torchmtl._algorithms import conjugate_gradients
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._quasi_newton._hessian import SharedHessian

NEWTON_STEPS, CONJUGATE_GRADIENT_STEPS = 12, 100
# Each step's linear system is solved until its squared residual has fallen by this factor.
ACCURACY = 1e-8


def minimize_in_null_space(problem: Problem, point: Iterate, hessian: SharedHessian) -> Iterate:
    """The minimiser, or the nearest point that was found."""
    term, certifier, agreed = problem.term, problem.certifier, problem.term.ranks.first
    blocks, has_bias = term.row_blocks(point.bias.dtype), term.design.center is not None

    def project(weight: Tensor, bias: Tensor) -> Tensor:
        weight, bias = weight.to(point.bias), bias[:, None].to(point.bias)
        return torch.cat([certifier.null_space.project(weight), bias * has_bias], 1)

    def gradient(x: Tensor) -> Tensor:
        assert blocks is not None
        problem.report_progress(None)
        return project(*blocks.evaluate(x[:, :-1], x[:, -1])[1:])

    def precondition(residual: Tensor) -> Tensor:
        coordinates = hessian.of_gradient(residual[:, :-1], residual[:, -1])[0]
        step = hessian.by_output(coordinates / hessian.diagonal)
        weight = hessian.centered(hessian.basis.add_step(step.new_zeros(()), step[:, :-1]))
        return project(weight, step[:, -1] - hessian.of_step(weight)[1])

    def size(step: Tensor) -> float:
        """About the largest change of an output's scores."""
        variances = step[:, :-1].square() @ term.squares / term.output_weights.mean()
        return float(agreed((variances.sqrt() + step[:, -1].abs()).amax()))

    def hessian_times(step: Tensor) -> Tensor:
        length = torch.finfo(x.dtype).eps ** 0.5 / size(step)
        return (gradient(x.add(step, alpha=length)) - here) / length

    x = torch.cat([point.weight, point.bias[:, None]], 1)
    for _ in range(NEWTON_STEPS):
        if agreed(((here := gradient(x)).abs() > certifier.gradient_rounding / 4).sum()) == 0:
            break
        solutions = conjugate_gradients(
            hessian_times, precondition, here, lambda a, b: float(agreed((a * b).sum()))
        )
        for found in islice(solutions, CONJUGATE_GRADIENT_STEPS):
            if found.error <= ACCURACY:
                break
        x = agreed(x - found.x / max(size(found.x), 1))
    return Iterate(x[None, :, :-1], x[:, -1])
