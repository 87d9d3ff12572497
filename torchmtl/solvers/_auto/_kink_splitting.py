"""Douglas–Rachford splitting for a loss with kinks.

The loss and the penalty's terms act by their proxes, and a least-squares solve ties the scores to
the weight. Anderson acceleration is fastest while there is curvature. Once it stalls, as it does on
linear programs, Halpern's iteration with restarts takes over.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmtl.solvers._auto._anderson import Anderson
from torchmtl.solvers._auto._consensus import RELAXATION, Consensus, imbalance
from torchmtl.solvers._curvature import (
    Curvature,
    diagonal_bound,
    fixed_curvature,
    local_curvature,
    plan_curvature,
    step_cost,
)
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._problem import Problem

CHECK_EVERY = 20
# An epoch ends when the residual has fallen by the first factor, or by the second and now rises,
# or when it has taken this share of all iterations.
SUFFICIENT, NECESSARY, LONGEST_SHARE = 0.2, 0.6, 0.25
# An epoch of this length without sufficient decay means that Anderson acceleration has stalled.
STALL = 40
# The longest jump of Anderson acceleration, in lengths of the epoch's first step.
REACH = 100.0
# How far the loss's rho may move from its first value. An exact fit would drive it up for ever.
LOSS_RANGE, LABEL_RANGE = 300.0, 1e5
# Each label gets a rho of its own if their Hessian costs at most this many iterations.
AFFORDABLE = 300

# A weight, its bias and their scores.
_Fit = tuple[Tensor, Tensor, Tensor]


@dataclass
class Tuning:
    """The loss's rho, which outlives a working set: `loss` times each label's `stiffness`."""

    loss: float
    first_loss: float
    stiffness: Tensor

    @classmethod
    def guess(cls, term: DataTerm) -> "Tuning":
        null = term.null_fit
        slopes = term.loss.slopes(term.design.constant_scores(null.bias))
        rho = float(term.inner(slopes, slopes)) / null.scale if null.scale > 0 else 0.0
        rho = rho if 0 < rho < math.inf else 1.0
        return cls(rho, rho, slopes.new_ones(()))

    def scale_loss(self, factor: float) -> None:
        lowest, highest = self.first_loss / LOSS_RANGE, self.first_loss * LOSS_RANGE
        self.loss = min(max(self.loss * factor, lowest), highest)


class _Hessians:
    """The matrix of the least-squares solve, in the best form that time and memory allow.

    Attributes:
        for_each_label: Whether it can follow a stiffness for each label.
        price: The iterations that cost as much as following a change of the steps.
    """

    def __init__(self, term: DataTerm, memory_limit: float) -> None:
        self._term, self._memory_limit = term, memory_limit
        self._plan = plan_curvature(term, fixed=False)
        self.price = self._plan.cost / step_cost(term)
        self.for_each_label = (
            term.loss.elementwise and self._plan.memory <= memory_limit and self.price <= AFFORDABLE
        )
        if not self.for_each_label:
            self._plan = plan_curvature(term, fixed=True)
            self.price = self._plan.refactoring if self._plan.memory <= memory_limit else 0

    def at(self, stiffness: Tensor) -> Curvature:
        if stiffness.ndim:
            return local_curvature(self._term, self._plan, stiffness, stiffness)
        if self._plan.memory > self._memory_limit:
            return diagonal_bound(self._term)
        return fixed_curvature(self._term, plan_curvature(self._term, fixed=True))


class _Pair(NamedTuple):
    """A primal and a dual point: the proxes' results, and the subgradients there."""

    scores: Tensor
    copies: Tensor
    slopes: Tensor
    subgradients: Tensor


class PrimalDual:
    """The iteration on one problem.

    Its point packs the arguments of the two proxes, then the last fit's weight, bias and scores.
    The least-squares solve steps from that fit, so it need not be exact: a Hessian that is too
    large makes a proximal term, and the iteration still converges.
    """

    def __init__(self, problem: Problem, tuning: Tuning, memory_limit: float) -> None:
        self._term, self._tuning, self._pulse = problem.term, tuning, problem.pulse
        self._hessians = _Hessians(problem.term, memory_limit)
        if not self._hessians.for_each_label:
            tuning.stiffness = tuning.stiffness.new_ones(())
        self._curvature = self._hessians.at(tuning.stiffness)
        free_space = problem.certifier.free_space
        self._consensus = Consensus(problem.penalty, self._curvature.scales, free_space)
        self._consensus.set_rho([tuning.loss / 10] * len(problem.penalty.terms))
        self._factorize()

    def steps(self, start: Iterate, max_iter: int) -> Iterator[Iterate]:
        """The iterate at each check."""
        term, consensus = self._term, self._consensus
        assert start.scores is not None
        copies = consensus.copies(start.parts)
        pair = _Pair(
            start.scores,
            copies,
            term.loss.slopes(start.scores)
            if start.slopes is None
            else term.loss.clip(start.slopes),
            torch.zeros_like(copies) if start.subgradients is None else start.subgradients,
        )
        fit = start.weight, start.bias, start.scores
        self._shapes = [tensor.shape for tensor in (start.scores, copies, *fit)]
        n_iter, stalled = start.n_iter, False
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
                self._pulse(partial(self._so_far, point, scores, copies, fit, n_iter))
                residual = None
                if length % CHECK_EVERY == 0 or n_iter == max_iter:
                    pair = self._pair(point, scores, copies)
                    yield self._iterate(pair, fit, n_iter)
                    residual = float(self._norm(step) / first)
                    too_long = length >= LONGEST_SHARE * (n_iter - start.n_iter)
                    if too_long or not residual > (NECESSARY if residual > last else SUFFICIENT):
                        break
                    last = residual
                if stalled:
                    point = anchor.lerp(point.add(step, alpha=2), length / (length + 1))
                    continue
                image = point.add(step, alpha=RELAXATION)
                point = (
                    anderson.advance(image)
                    if residual is None
                    else anderson.review(image, residual)
                )
            stalled = stalled or (length >= STALL and residual > SUFFICIENT)
            if n_iter - tuned_at >= self._hessians.price:
                self._retune(tuned_pair, pair)
                tuned_at, tuned_pair = n_iter, pair

    def _step(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, _Fit]:
        """The plain step from a point, the proxes' results, and the new fit."""
        term, consensus, curvature = self._term, self._consensus, self._curvature
        score_point, copy_point, weight, bias, fitted = self._unpack(point)
        scores, copies = term.loss.prox(score_point, self._loss_steps), consensus.prox(copy_point)
        part_targets, wanted = consensus.targets(copy_point.lerp(copies, 2.0))

        misfit = (fitted - score_point.lerp(scores, 2.0)).mul_(self._tuning.stiffness)
        gradient, bias_gradient = term.gradient(misfit)
        pull = (wanted - weight).mul_(self._shift).sub_(curvature.reduce(gradient, bias_gradient))
        weight_step = self._resolvent(pull)
        bias_step = curvature.bias_step(weight_step, bias_gradient)
        weight, bias = weight + weight_step, bias + bias_step
        refitted = term.scores(weight, bias)

        tied = consensus.tie(part_targets, wanted, weight)
        step = _pack(refitted - scores, tied - copies, weight_step, bias_step, refitted - fitted)
        return step, scores, copies, (weight, bias, refitted)

    def _begin_epoch(self, pair: _Pair, fit: _Fit) -> Tensor:
        term, steps, rho = self._term, self._consensus.steps, self._tuning.loss
        self._loss_steps = 1 / (rho * self._tuning.stiffness)
        # Every rank holds the copies, and they must count once in a sum over the ranks.
        self._metric = _pack(
            (term.loss.weights / self._loss_steps).sqrt().expand_as(pair.scores),
            (steps * term.ranks.size).rsqrt().expand_as(pair.copies),
            *((rho / term.ranks.size * excess).sqrt() for excess in self._curvature.excess),
        )
        copy_point = pair.copies.addcmul(steps, pair.subgradients)
        return _pack(pair.scores + pair.slopes * self._loss_steps, copy_point, *fit)

    def _pair(self, point: Tensor, scores: Tensor, copies: Tensor) -> _Pair:
        score_point, copy_point, *_ = self._unpack(point)
        slopes = (score_point - scores) / self._loss_steps
        return _Pair(scores, copies, slopes, (copy_point - copies) / self._consensus.steps)

    def _iterate(self, pair: _Pair, fit: _Fit, n_iter: int) -> Iterate:
        parts, (weight, bias, _) = self._consensus.parts(pair.copies), fit
        bias = bias + self._curvature.bias_step(parts.sum(0) - weight, torch.zeros_like(bias))
        return Iterate(parts, bias, n_iter, slopes=pair.slopes, subgradients=pair.subgradients)

    def _so_far(
        self, point: Tensor, scores: Tensor, copies: Tensor, fit: _Fit, n_iter: int
    ) -> Iterate:
        return self._iterate(self._pair(point, scores, copies), fit, n_iter)

    def _retune(self, before: _Pair, after: _Pair) -> None:
        """Move each rho towards the ratio of how far its dual and primal variables have moved."""
        term, tuning = self._term, self._tuning
        moved = _Pair(*(new - old for new, old in zip(after, before, strict=True)))
        pushed = moved.slopes * self._loss_steps
        if self._hessians.for_each_label:
            # One label's moves are a noisy guide, so it goes only half of the way.
            change = imbalance(moved.scores.square(), pushed.square()).sqrt_()
            tuning.stiffness = (tuning.stiffness * change).clamp(1 / LABEL_RANGE, LABEL_RANGE)
            self._curvature = self._hessians.at(tuning.stiffness)
        else:
            primal = term.inner(moved.scores, moved.scores)
            if self._curvature.excess:
                weight = self._consensus.parts(after.copies) - self._consensus.parts(before.copies)
                primal = primal + (weight.sum(0).square() * self._curvature.excess[0]).sum()
            change = term.ranks.first(imbalance(primal, term.inner(pushed, pushed)))
            tuning.scale_loss(float(change))
        self._consensus.follow(moved.copies, moved.subgradients)
        self._factorize()

    def _factorize(self) -> None:
        self._shift = self._consensus.shift / self._tuning.loss
        self._resolvent = self._curvature.resolvent(self._shift)

    def _measure(self, step: Tensor) -> Tensor:
        return step[: len(self._metric)] * self._metric

    def _norm(self, step: Tensor) -> Tensor:
        return self._term.ranks.sum(self._measure(step).square().sum()).sqrt()

    def _unpack(self, point: Tensor) -> list[Tensor]:
        pieces = point.split([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]


def _pack(*tensors: Tensor) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
