"""The search on a problem's own objective: a quadratic model proposes, and a refit decides."""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from torchmtl._algorithms import Sample, lbfgs, pack, unpack
from torchmtl.regularizers import Regularizer, Sum, Support, ask, largest
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._inner_solve import solve_inner
from torchmtl.solvers._low_rank import ReducedRank, SmoothObjective, split_ridge
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty
from torchmtl.solvers._plan import choose_subset_model
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._subset._hessian import HessianRows
from torchmtl.solvers._subset._model import Fit, Minimum, SubsetQuadratic, columns_of
from torchmtl.solvers._subset._search import Search

# The tolerance of a fit that only serves for the next model.
LOOSE_TOL = 1e-3
REFIT_ITERATIONS = 2_000
# L-BFGS only estimates its error, so it goes to this share of the tolerance, or this many steps.
DESCENT_SHARE, DESCENT_STEPS = 0.05, 100
# A model sees gains down to this share of the tolerance, since many small ones add up.
LEAST_SHARE = 1e-2


class Refitting(Search):
    """`rest` holds the terms beside the budget. Least squares with a ridge is its own model."""

    def __init__(
        self, problem: Problem, rest: Regularizer, support: Tensor, size: int, memory_limit: float
    ) -> None:
        term, origin = problem.term, replace(problem.origin(), scores=None, residual=0.0)
        self._problem, self._rest, self._memory_limit = problem, rest, memory_limit
        self._penalty, self.least = Penalty.of(rest, origin.weight), problem.threshold
        self._last: tuple[Fit, Tensor | None, SubsetQuadratic] | None = None
        self.origin = Fit(support, term.null_fit.loss + float(rest(origin.weight)), origin)
        if not term.loss.quadratic and term.null_fit.floor is not None:
            self.floor = term.null_fit.floor + problem.threshold
        self._ridge, self._others = split_ridge(rest, origin.weight)
        self.exact = term.loss.quadratic and not self._others
        problem.record("subset search" + ("" if self.exact else " with refits"))
        if self.exact:
            self._model = self._expansion(self.origin, size, None)
            self.exact = isinstance(self._model.columns, slice)  # It covers all features.

    def model(self, fit: Fit, size: int, pool: Tensor | None = None) -> SubsetQuadratic:
        if self.exact:
            return self._model
        if self._last is None or self._last[0] is not fit or self._last[1] is not pool:
            self._last = None  # Its memory is free for the next.
            self._last = fit, pool, self._expansion(fit, size, pool)
        return self._last[2]

    def refit(self, found: Minimum, loose: bool = False) -> Fit:
        if self.exact:
            return found.fit()
        return self.solved(found.fit(), loose) if self._others else self._descended(found, loose)

    def solved(self, fit: Fit, loose: bool = False) -> Fit:
        """The optimum on a support, whose `residual` comes from a gap or an exact Hessian."""
        whole, columns = self._problem, columns_of(fit.support)
        if not len(columns):
            return self.origin
        if self.exact:
            return self._descended(Minimum(self._model, fit.support), loose)
        penalty = on_support(self._rest, fit.support, fit.point.weight)
        assert penalty is not None
        problem = whole.inner(whole.term.restrict(columns), penalty, 1.0)
        problem = replace(problem, tol=max(whole.tol, LOOSE_TOL)) if loose else problem
        method = (Auto if penalty.convex else ReducedRank)(memory_limit=self._memory_limit)
        # A model's point has none of the zeros of another term's prox, so it must take a step.
        start, must_step = fit.point.restrict(columns), bool(self._others)
        point, problem = solve_inner(method, problem, start, REFIT_ITERATIONS, must_step)
        certificate = problem.certify(point)
        residual = problem.tol * problem.shortfall(certificate)
        point = Iterate(point.parts, point.bias, residual=residual)
        return self._widened(fit, point, certificate.objective - float(penalty.value(point.parts)))

    def _descended(self, found: Minimum, loose: bool) -> Fit:
        """Beside a ridge, L-BFGS from the model's Hessian is far quicker than a certified solve."""
        guess, whole = found.fit(), self._problem
        if not len(columns := columns_of(guess.support)):
            return self.origin
        term, start = whole.term.restrict(columns), guess.point.restrict(columns)
        smooth = SmoothObjective(term, self._ridge.on(columns), whole.threshold)
        shapes = [start.weight.shape, start.bias.shape]

        def evaluate(x: Tensor) -> Sample:
            value, *gradients = smooth(*unpack(x, shapes))
            return Sample(x, value, pack(*gradients))

        best = evaluate(pack(start.weight, start.bias))
        if not best.value < self.origin.objective:  # The model does not reach that far.
            best = evaluate(pack(term.zeros(), self.origin.point.bias))
        steps = lbfgs(
            evaluate, lambda x: pack(*found.newton_step(*unpack(x, shapes))), best, smooth.read
        )
        goal = term.null_fit.threshold(max(DESCENT_SHARE * whole.tol, LOOSE_TOL if loose else 0))
        for best, expected in islice(steps, DESCENT_STEPS):  # noqa: B007
            if expected <= goal:
                break
        weight, bias = unpack(best.x, shapes)
        error = whole.tol * expected / max(whole.threshold, 1e-300)
        loss = best.value - smooth.read(smooth.ridge.value(weight))
        return self._widened(guess, Iterate(weight[None], bias, residual=error), loss)

    def _widened(self, fit: Fit, point: Iterate, loss: float) -> Fit:
        """The fit for a point on the columns of its support."""
        point = point.expand(columns_of(fit.support), fit.support.shape[1])
        penalty = self._problem.term.ranks.first(self._penalty.value(point.parts))
        return Fit(fit.support, loss + float(penalty), point)

    def _expansion(self, fit: Fit, size: int, pool: Tensor | None) -> SubsetQuadratic:
        """The second-order model at a fit. It leaves out how a softmax couples its classes."""
        problem, weight, strength = self._problem, fit.point.weight, self._ridge.strength
        whole, scales = problem.term, feature_scales(problem.term.squares)
        if not (whole.loss.quadratic or problem.working_dtype == weight.dtype):
            whole = whole.in_float32
        derivatives, weights = _loss_expansion(whole, fit)
        weights = weights.expand(max(len(weights), len(strength)), -1)

        columns: Tensor | slice = slice(None) if pool is None else pool.nonzero()[:, 0]
        term = whole if isinstance(columns, slice) else whole.restrict(columns)
        neg_gradient = torch.zeros_like(weight)
        neg_gradient[:, columns] = -term.gradient(derivatives)[0].to(weight)
        # What a short proximal step leaves of the loss's gradient is the objective's gradient.
        short = torch.finfo(scales.dtype).eps ** 0.5 / (scales + strength.mean(0))
        steps = self._penalty.steps(short)
        moved = self._penalty.prox(fit.point.parts + steps[0] * neg_gradient, steps, None)[0][0]
        neg_gradient = (moved / steps[0]).masked_fill_(weight != 0, 0)

        plan = choose_subset_model(term, weights, len(fit.support) > 1, size, self._memory_limit)
        scale: Tensor | float = 1.0
        if plan.shared:  # Each output's Hessian is a multiple of the mean one.
            problem.record("one Hessian for all outputs", "their own cost too much")
            totals = whole.design.output_sums(weights) / whole.output_weights.mean()
            totals = totals.to(weight)[:, None] * scales.mean() + strength.mean()
            scale = (totals / totals.mean()).clamp_min(1e-6).sqrt()
            weights, strength = weights.mean(0, keepdim=True), strength.mean(0, keepdim=True)
        if plan.candidates is not None:
            problem.record("candidates screened by gradient", f"{plan.candidates} of them fit")
            used = columns_of(fit.support)
            priority = (neg_gradient.square().sum(0) / scales).index_fill_(0, used, torch.inf)
            priority = priority if pool is None else priority.masked_fill_(~pool, -1)
            chosen = whole.ranks.first(largest(priority, len(used) + plan.candidates))
            term = whole.restrict(columns := chosen.nonzero()[:, 0])
        hessian = HessianRows(term.design, weights, strength[:, columns], plan.complete)
        linear = hessian.times(weight[:, columns] * scale) + neg_gradient[:, columns] / scale
        kept, least = self.origin.support[0, columns], LEAST_SHARE * self.least
        return SubsetQuadratic(hessian, linear, scale, fit, columns, kept, least, whole.ranks.first)


def _loss_expansion(term: DataTerm, fit: Fit) -> tuple[Tensor, Tensor]:
    """The loss's derivatives at a fit, and the weights of its Hessian."""
    loss, weight, bias = term.loss, fit.point.weight, fit.point.bias.to(term.task_weights)
    scores, used = term.design.constant_scores(bias), columns_of(fit.support)
    if weight.any():
        scores = term.restrict(used).scores(weight[:, used].to(bias), bias)
    derivatives = loss.derivatives(scores)
    if loss.quadratic:
        return derivatives, loss.weights
    curvature = loss.diagonal(derivatives, loss.curvature(scores, 1.0))
    return derivatives, loss.weights * curvature.clamp_min(torch.finfo(bias.dtype).eps)


def on_support(rest: Regularizer, support: Tensor, like: Tensor) -> Penalty | None:
    """The penalty on a support's columns, up to a constant; None if some term does not know it."""
    (ridge, others), columns = split_ridge(rest, like), columns_of(support)
    terms = [ask.restrict(term, columns) for term in others]
    terms += [ridge.on(columns).regularizer()] + [Support(support[:, columns])] * (len(support) > 1)
    known = [term for term in terms if term is not None]
    return Penalty.of(Sum(known), like[:, columns]) if len(known) == len(terms) else None
