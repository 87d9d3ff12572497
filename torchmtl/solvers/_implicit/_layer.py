"""A solve as a node of autograd's graph. It keeps the solution, and none of the iterations."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmtl._algorithms import pack
from torchmtl._numerics import solving
from torchmtl._warnings import ConvergenceWarning, DataWarning, warn
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._driver import run
from torchmtl.solvers._implicit._data_gradients import feature_gradient, target_gradient
from torchmtl.solvers._implicit._fixed_point import Adjoint, FixedPoint, patternless
from torchmtl.solvers._implicit._inputs import check_differentiable, tracked_data
from torchmtl.solvers._objective import DataTerm, Penalty
from torchmtl.solvers._result import Solution
from torchmtl.solvers._start import starting_point

# A gradient is only as accurate as the weight, whose error goes as the root of the gap.
SOLVE_TOL = {torch.float64: 1e-11, torch.float32: 1e-6}
# The relative residual of the backward pass. It lies above the rounding of the gradient that comes.
ADJOINT_TOL = {torch.float64: 1e-8, torch.float32: 1e-5}
PROBE_TOL = 1e-4


def run_differentiably(
    term: DataTerm,
    regularizer: Regularizer | None,
    X: Any,
    y: Any,
    sample_weight: Any,
    **options: Any,
) -> Solution:
    """`run`, with a weight and a bias that lead back to the X and y that `term` was read from."""
    with term.ranks.together():
        check_differentiable(term, regularizer, X, y, sample_weight)
    if options.get("tol") is None:
        options["tol"] = SOLVE_TOL.get(term.dataset.dtype, SOLVE_TOL[torch.float32])
    solution = run(term, regularizer, **options)
    features, targets = tracked_data(X, y, term.dataset)

    tracking = torch.is_grad_enabled()
    with solving(solution.weight.device):
        penalty = Penalty.of(regularizer, term.zeros())
        start = starting_point(solution, term, regularizer, penalty)
        assert start is not None
        point = FixedPoint(term, penalty, start)
        with torch.set_grad_enabled(tracking):
            # Autograd carries v from here to whatever tensors the user's regularizer holds.
            moved = _tracked_penalty(regularizer).prox(point.point, point.steps, None)[0]
            parts, bias = _Solved.apply(features, targets, moved, point, solution)
            named = dict(zip(solution.parts, parts, strict=False))
            return replace(solution, weight=parts.sum(0), bias=_pinned(term, bias), parts=named)


class _Solved(torch.autograd.Function):
    """The solution's parts and bias, as a function of the data and of the prox."""

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, targets: Tensor, _: Tensor, point: FixedPoint, fit: Solution
    ) -> tuple[Tensor, Tensor]:
        ctx.point, ctx.dtype = point, fit.weight.dtype
        # The term shares their memory, so autograd must notice if they are written to.
        ctx.save_for_backward(*(each for each in (features, targets) if not each.is_inference()))
        return torch.stack(list(fit.parts.values()) or [fit.weight]), fit.bias.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_parts: Tensor, to_bias: Tensor) -> tuple[Tensor | None, ...]:
        _, point = ctx.saved_tensors, ctx.point
        term, parts = point.term, point.iterate.parts
        with solving(parts.device):
            to_parts, to_bias = (term.ranks.sum(each.to(parts)) for each in (to_parts, to_bias))
            to_bias = _pinned(term, to_bias)
            if term.design.center is not None:
                to_parts = to_parts - to_bias.outer(term.design.center)
            gradient = pack(term.design.scaled(to_parts), to_bias)
            adjoint = _adjoint(point, gradient, ADJOINT_TOL[ctx.dtype])
            u, u_bias = point.unpack(adjoint.u)
            change = term.scores(u.sum(0), u_bias)

            to_features = to_targets = None
            if term.total(ctx.needs_input_grad[0]):
                to_scale = (to_parts * parts).sum((0, 1))
                to_features = feature_gradient(point, u.sum(0), change, to_scale)
            if term.total(ctx.needs_input_grad[1]):
                to_targets = target_gradient(point, change)
            # Each rank holds the same regularizer, and gets an equal share of its gradient.
            to_prox = point.unpack(adjoint.v)[0] / term.ranks.size
        return to_features, to_targets, to_prox, None, None


def _adjoint(point: FixedPoint, gradient: Tensor, tol: float) -> Adjoint:
    """Solve the backward system, and say so where it has no unique solution."""
    if not gradient.isfinite().all():
        # A gradient scaler looks for these, and then skips the step.
        return Adjoint(gradient * torch.nan, gradient * torch.nan, "solved")
    adjoint = point.solve(gradient, tol)
    cause = (
        "The solution is not unique, as with repeated features, a task without labels, or more "
        "free weights than rows"
    )
    if adjoint.outcome == "singular":
        raise RuntimeError(f"{cause}, so it has no gradient. Add a small Ridge to the regularizer.")
    if adjoint.outcome == "slow":
        warn(
            "The backward pass of solve stopped short, so the gradient is inexact. Add a small "
            "Ridge to the regularizer, or give standardize=True.",
            ConvergenceWarning,
        )
    elif not point.surely_unique:
        # This gradient may happen to miss a flat direction. One without a pattern cannot.
        parts, bias = point.unpack(patternless(gradient))
        probe = pack(point.term.design.scaled(parts), _pinned(point.term, bias))
        if point.solve(probe, PROBE_TOL).outcome == "singular":
            warn(
                f"{cause}. The gradient holds only for changes that treat all solutions alike. "
                "Add a small Ridge to the regularizer.",
                DataWarning,
            )
    return adjoint


def _pinned(term: DataTerm, bias: Tensor) -> Tensor:
    """A softmax ignores a shift of all its classes, so their biases are made to sum to 0."""
    if not term.loss.multiclass:
        return bias
    widths = torch.tensor(term.widths, device=bias.device)
    task = torch.repeat_interleave(widths, output_size=len(bias))
    means = bias.new_zeros(len(widths)).index_add(0, task, bias) / widths
    return bias - (means * (widths > 1))[task]


def _tracked_penalty(regularizer: Regularizer | None) -> Penalty:
    """`Penalty.of`, with the user's own tensors in its terms."""
    if regularizer is None:
        return Penalty([()])
    return Penalty([ask.terms(part) for part in ask.parts(regularizer).values() or [regularizer]])
