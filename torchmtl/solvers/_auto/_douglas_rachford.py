"""Douglas–Rachford splitting for a non-smooth loss.

The loss and the penalty's terms act by their proxes, and a least-squares solve ties the scores to
the weight. Anderson acceleration is fastest while there is curvature. It can stall on a linear
program, and so can Halpern's iteration with restarts. Each takes over when the other does.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl._algorithms import Anderson, pack, unpack
from torchmtl.solvers._curvature import (
    fixed_curvature,
    least_squares_outputs,
    local_curvature,
)
from torchmtl.solvers._objective import Iterate, LossBlock
from torchmtl.solvers._plan import (
    large_means,
    splitting_hessian,
    step_cost,
    steps_by_label,
)
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._splitting import RELAXATION, Consensus, corrected_duals, imbalance

CHECK_EVERY = 20
# An epoch ends when the residual has fallen by the first factor, or by the second and now rises,
# or when it has taken this share of all iterations.
SUFFICIENT, NECESSARY, LONGEST_SHARE = 0.2, 0.6, 0.25
# An epoch of this length without sufficient decay has stalled.
STALL = 40
# The longest jump of Anderson acceleration, in lengths of the epoch's first step.
REACH = 100.0
# How far the loss's rho may move from its first value. An exact fit would drive it up for ever.
LOSS_RANGE = 300.0
# A label's may move as far as leaves the least-squares matrix some digits.
LABEL_RANGE = {torch.float64: 1e5, torch.float32: 100.0}

# A weight, its bias and their scores.
_Refit = tuple[Tensor, Tensor, Tensor]


class _Pair(NamedTuple):
    """A primal and a dual point: the proxes' results, and the subgradients there."""

    scores: Tensor
    copies: Tensor
    derivatives: Tensor
    subgradients: Tensor


class DouglasRachford:
    """The iteration on one problem.

    Its point packs the arguments of the two proxes, then the last fit's weight, bias and scores.
    The least-squares solve steps from that fit, so it need not be exact: a Hessian that is too
    large makes a proximal term, and the iteration still converges.

    A label's rho is `_rho` times its entry of `_factors`. Neither is kept for the next working set,
    whose new features free labels that were stuck.
    """

    def __init__(self, problem: Problem, memory_limit: float, reason: str) -> None:
        self._problem, self._term, term = problem, problem.term, problem.term
        # The first rho is the curvature of a parabola with the loss's height and slope at W = 0.
        null, scores = term.null_fit, term.design.constant_scores(term.null_fit.bias)
        derivatives = term.loss.derivatives(scores)
        rho = float(term.inner(derivatives, derivatives)) / null.scale if null.scale > 0 else 0.0
        self._rho = self._first_rho = rho if 0 < rho < math.inf else 1.0
        self._factors = derivatives.new_ones(())
        self._by_label, self._means = steps_by_label(term, memory_limit), large_means(problem)

        fixed = splitting_hessian(term, memory_limit)
        self._curvature = fixed_curvature(term, fixed.form, self._means)
        # The iterations that cost as much as a change of the steps.
        self._price, hessian = fixed.solves_per_factor, self._by_label or fixed
        if self._by_label:
            self._price = hessian.cost / step_cost(term)
        stage = f"Douglas–Rachford splitting on {hessian.matrices} in {problem.precision}"
        problem.record(stage, reason)

        self._consensus = Consensus.of(problem, self._curvature)
        self._consensus.set_rho([self._rho / 10] * len(problem.penalty.terms))
        self._factorize()

    def steps(self, start: Iterate, max_iter: int) -> Iterator[Iterate]:
        """The iterate at each check."""
        term, consensus = self._term, self._consensus
        report_progress = self._problem.report_progress
        assert start.scores is not None
        copies = consensus.copies(start.parts)
        pair = _Pair(
            start.scores,
            copies,
            term.loss.derivatives(start.scores)
            if start.derivatives is None
            else term.loss.clip(start.derivatives),
            torch.zeros_like(copies) if start.subgradients is None else start.subgradients,
        )
        fit = start.weight, start.bias, start.scores
        self._shapes = [tensor.shape for tensor in (start.scores, copies, *fit)]
        n_iter, halpern = start.n_iter, False
        tuned_at, tuned_pair = n_iter, pair
        while True:
            anchor = self._begin_epoch(pair, fit)
            point, length, last = anchor, 0, math.inf
            while True:
                step, scores, copies, fit = self._step(point)
                if length == 0:
                    first = self._norm(step)
                    anderson = Anderson(anchor, self._measure, 1, term.ranks.sum, REACH * first)
                n_iter, length = n_iter + 1, length + 1
                report_progress(partial(self._so_far, point, scores, copies, fit, n_iter))
                residual = None
                if length % CHECK_EVERY == 0 or n_iter == max_iter:
                    pair = self._pair(point, scores, copies)
                    yield self._iterate(pair, fit, n_iter)
                    residual = float(self._norm(step) / first)
                    too_long = length >= LONGEST_SHARE * (n_iter - start.n_iter)
                    if too_long or not residual > (NECESSARY if residual > last else SUFFICIENT):
                        break
                    last = residual
                if halpern:
                    point = anchor.lerp(point.add(step, alpha=2), length / (length + 1))
                    continue
                image = point.add(step, alpha=RELAXATION)
                point = (
                    anderson.advance(image)
                    if residual is None
                    else anderson.review(image, residual)
                )
            halpern = halpern != (length >= STALL and residual > SUFFICIENT)
            if n_iter - tuned_at >= self._price:
                self._retune(tuned_pair, pair)
                tuned_at, tuned_pair = n_iter, pair

    def _step(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, _Refit]:
        """The plain step from a point, the proxes' results, and the new fit."""
        term, consensus, curvature = self._term, self._consensus, self._curvature
        score_point, copy_point, weight, bias, fitted = unpack(point, self._shapes)
        scores, copies = self._loss_prox(score_point, fitted), consensus.prox(copy_point)
        misfit = (fitted - score_point.lerp(scores, 2.0)).mul_(self._factors)
        gradient, bias_gradient = term.gradient(misfit)

        def solve(target: Tensor) -> tuple[Tensor, Tensor]:
            reduced = curvature.reduce(gradient, bias_gradient)
            move = self._resolvent((target - weight).mul_(self._shift).sub_(reduced))
            return weight + move, move

        copy_step, weight_step = consensus.step(copy_point, copies, solve)
        bias_step = curvature.bias_step(weight_step, bias_gradient)
        moved = weight + weight_step, bias + bias_step
        refitted = term.scores(*moved)
        step = pack(refitted - scores, copy_step, weight_step, bias_step, refitted - fitted)
        return step, scores, copies, (*moved, refitted)

    def _loss_prox(self, point: Tensor, fitted: Tensor) -> Tensor:
        """The loss's prox. Where that takes many iterations, one Newton step from `fitted` does.

        The two meet at the fixed point, and the step's error is of second order in their distance.
        """

        def prox(block: LossBlock, v: Tensor) -> Tensor:
            step = block.take(self._loss_steps) if self._loss_steps.ndim else self._loss_steps
            if not (block.loss.least_at_infinity and block.loss.smooth):
                return block.prox(v, step)
            z = block.take(fitted)
            u = block.derivatives(z)
            diagonal = (block.curvature(z, 0.0) * step).add_(1)
            move = (v - z).sub_(u * step).div_(diagonal)
            if (p := block.coupling(u)) is not None:  # Sherman and Morrison's formula, for −ppᵀ.
                q = p * step / diagonal
                move += q * ((p * move).sum(-1, True) / (1 - (p * q).sum(-1, True)))
            # The curvature grows by at most e^size along the move, which this length allows for.
            size = move.abs() if p is None else 2 * move.abs().amax(-1, True)
            return z.addcmul(move, (size.log1p() / size).nan_to_num_(1))

        return self._term.loss.map(prox, point)

    def _begin_epoch(self, pair: _Pair, fit: _Refit) -> Tensor:
        term, steps, rho = self._term, self._consensus.steps, self._rho
        self._loss_steps = 1 / (rho * self._factors)
        # Every rank holds the copies, and they must count once in a sum over the ranks.
        self._metric = pack(
            (term.loss.weights / self._loss_steps).sqrt().expand_as(pair.scores),
            (steps * term.ranks.size).rsqrt().expand_as(pair.copies),
            *((rho / term.ranks.size * excess).sqrt() for excess in self._curvature.excess),
        )
        copy_point = pair.copies.addcmul(steps, pair.subgradients)
        return pack(pair.scores + pair.derivatives * self._loss_steps, copy_point, *fit)

    def _pair(self, point: Tensor, scores: Tensor, copies: Tensor) -> _Pair:
        score_point, copy_point, *_ = unpack(point, self._shapes)
        derivatives = (score_point - scores) / self._loss_steps
        return _Pair(scores, copies, derivatives, (copy_point - copies) / self._consensus.steps)

    def _iterate(self, pair: _Pair, fit: _Refit, n_iter: int) -> Iterate:
        weight, bias, _ = fit
        parts = self._consensus.corrected_parts(pair.copies, self._curvature, weight)
        bias = bias + self._curvature.bias_step(parts.sum(0) - weight, torch.zeros_like(bias))
        derivatives = corrected_duals(self._problem, self._curvature, *pair[2:])
        return Iterate(parts, bias, n_iter, derivatives=derivatives, subgradients=pair.subgradients)

    def _so_far(
        self, point: Tensor, scores: Tensor, copies: Tensor, fit: _Refit, n_iter: int
    ) -> Iterate:
        return self._iterate(self._pair(point, scores, copies), fit, n_iter)

    def _retune(self, before: _Pair, after: _Pair) -> None:
        """Move each rho towards the ratio of how far its dual and primal variables have moved."""
        term = self._term
        moved = _Pair(*(new - old for new, old in zip(after, before, strict=True)))
        pushed = moved.derivatives * self._loss_steps
        if self._by_label is not None:
            # One label's moves are a noisy guide, so it goes only half of the way.
            sizes = (term.loss.tied_steps(move.square()) for move in (moved.scores, pushed))
            factors, reach = self._factors * imbalance(*sizes).sqrt_(), LABEL_RANGE[pushed.dtype]
            self._set_factors(factors.clamp(1 / reach, reach))
        else:
            primal = term.inner(moved.scores, moved.scores)
            if self._curvature.excess:
                weight = self._consensus.parts(after.copies) - self._consensus.parts(before.copies)
                primal = primal + (weight.sum(0).square() * self._curvature.excess[0]).sum()
            change = term.ranks.first(imbalance(primal, term.inner(pushed, pushed)))
            rho = self._rho * float(change)
            self._rho = min(max(rho, self._first_rho / LOSS_RANGE), self._first_rho * LOSS_RANGE)
        self._consensus.adapt_steps(moved.copies, moved.subgradients)
        self._factorize()

    def _set_factors(self, factors: Tensor) -> None:
        """The squared loss's best rho is its curvature, so its outputs keep one matrix."""
        assert self._by_label is not None
        if (alike := least_squares_outputs(self._term)) is not None:
            factors = factors.masked_fill(alike[:, None], 1 / self._rho)
        self._factors = factors
        self._curvature = local_curvature(
            self._term, self._by_label.form, self._means, factors, factors
        )

    def _factorize(self) -> None:
        self._shift = self._consensus.shift / self._rho
        self._resolvent = self._curvature.resolvent(self._shift)

    def _measure(self, step: Tensor) -> Tensor:
        return step[: len(self._metric)] * self._metric

    def _norm(self, step: Tensor) -> Tensor:
        return self._term.ranks.sum(self._measure(step).square().sum()).sqrt()
