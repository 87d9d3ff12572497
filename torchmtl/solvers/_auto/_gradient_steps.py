"""Accelerated proximal gradient steps that read nothing back from the device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# After a step that was accepted, the estimate of the curvature falls by this factor.
RELAX = 0.9
SWEEPS = 3


def accelerated_steps(
    problem: Problem, start: Iterate, derivatives_at: Callable[[Tensor], Tensor]
) -> Iterator[Iterate]:
    """FISTA with a step for each feature, adaptive curvature and gradient restarts.

    A step that proves too long is dropped, and counts as an iteration: that keeps every decision on
    the device. Scores are linear in the weight, so each iteration takes two products with X.

    Args:
        problem: Gives the design and the penalty.
        start: The first point.
        slopes_at: The slopes of a smooth loss at some scores.
    """
    term, penalty = problem.term, problem.penalty
    shapes = penalty.steps(1 / feature_scales(term.squares))
    shape = torch.stack([own.expand(term.design.n_features) for own in shapes])[:, None]
    totals = term.design.output_sums(term.loss.weights)
    bias_shape = divide_or_zero(torch.ones_like(totals), totals)

    parts, bias, subgradients = start.parts, start.bias, start.subgradients
    scores = term.scores(start.weight, bias) if start.scores is None else start.scores
    ahead: tuple[Tensor, ...] = parts, bias, scores
    curvature, momentum = totals.new_ones(()), totals.new_ones(())
    n_iter = start.n_iter
    while True:
        derivatives = derivatives_at(ahead[2])
        gradient, bias_gradient = term.gradient(derivatives)
        steps = [own / curvature for own in shapes]
        moved = ahead[0] - gradient * (shape / curvature)
        new_parts, subgradients = penalty.prox(moved, steps, subgradients, SWEEPS)
        if not penalty.closed_form:
            new_parts = penalty.make_feasible(new_parts)
        new_bias = ahead[1] - bias_gradient * (bias_shape / curvature)
        new_scores = term.scores(new_parts.sum(0), new_bias)

        change, bias_change = new_parts - ahead[0], new_bias - ahead[1]
        scaled, bias_scaled = change / shape, bias_change * totals
        length = _dot(scaled, change) + bias_scaled.dot(bias_change)
        bent = term.inner(derivatives_at(new_scores) - derivatives, new_scores - ahead[2])
        met = divide_or_zero(bent, length)
        accepted = met <= curvature
        uphill = _dot(scaled, new_parts - parts) + bias_scaled.dot(new_bias - bias) < 0

        retry = (1.5 * met).nan_to_num(torch.inf).minimum(16 * curvature)
        curvature = torch.where(accepted, (RELAX * curvature).clamp_min(1e-12), retry)
        following = torch.where(uphill, 1, (1 + (1 + 4 * momentum.square()).sqrt()) / 2)
        reach = torch.where(uphill, 1, 1 + (momentum - 1) / following)
        momentum = torch.where(accepted, following, momentum)

        old, new = (parts, bias, scores), (new_parts, new_bias, new_scores)
        ahead = tuple(
            torch.where(accepted, before.lerp(after, reach), point)
            for before, after, point in zip(old, new, ahead, strict=True)
        )
        parts, bias, scores = (
            torch.where(accepted, after, before) for before, after in zip(old, new, strict=True)
        )
        n_iter += 1
        iterate = Iterate(parts, bias, n_iter, scores, subgradients=subgradients)
        problem.report_progress(partial(replace, iterate))
        yield iterate


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten().dot(second.flatten())
