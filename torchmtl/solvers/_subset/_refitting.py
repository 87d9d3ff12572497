"""The search on a problem's own objective: a quadratic model proposes, and a refit decides."""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from torchmtl.regularizers import Regularizer, Sum, Support, ask, largest
from torchmtl.solvers._algorithms import Sample, lbfgs
from torchmtl.solvers._auto import Auto
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._low_rank import ReducedRank, Smooth, solve_inner, split_ridge
from torchmtl.solvers._method import Method
from torchmtl.solvers._objective import Iterate, Penalty
from torchmtl.solvers._plan import step_cost
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._subset._hessian import HessianRows
from torchmtl.solvers._subset._model import Fit, Minimum, Model
from torchmtl.solvers._subset._search import Search

# The tolerance of a fit that only serves for the next model.
ROUGH_TOL = 1e-3
# L-BFGS goes to this share of the tolerance, since it only estimates its error, or this far.
REFIT_SHARE, DESCENT_STEPS = 0.05, 100
# A model sees gains down to this share of the tolerance, since many small ones add up.
LEAST_SHARE = 1e-2
# A model holds about this many arrays of matrices × support × features.
ARRAYS = 8
# The outputs share one Hessian where their own would cost more than this many gradient steps.
OWN_HESSIANS = 8
# A row of the Hessian waits on memory, and so costs as much as this many rows of a Gram matrix.
ROW_COST = 6


class Refitting(Search):
    """`rest` holds the terms beside the budget. Least squares with a ridge needs no refits."""

    def __init__(
        self, problem: Problem, rest: Regularizer, support: Tensor, size: int, memory_limit: float
    ) -> None:
        term, origin = problem.term, problem.origin()
        self._problem, self._rest, self._memory_limit = problem, rest, memory_limit
        self._penalty, self.least = Penalty.of(rest, origin.weight), problem.threshold
        self._last: tuple[Fit, Tensor | None, Model] | None = None
        self.origin = Fit(support, term.null_fit.loss + float(rest(origin.weight)), origin)

        self._ridge, others = split_ridge(rest, origin.weight)
        self._is_smooth = not others
        self.exact = self._is_smooth and term.loss.quadratic
        if self.exact:
            self._model = self._expansion(self.origin, size, None)
            self.exact = isinstance(self._model.columns, slice)

    def model(self, fit: Fit, size: int, pool: Tensor | None = None) -> Model:
        if self.exact:
            return self._model
        if self._last is None or self._last[0] is not fit or self._last[1] is not pool:
            self._last = None  # Its memory is free for the next.
            self._last = fit, pool, self._expansion(fit, size, pool)
        return self._last[2]

    def refit(self, found: Minimum, rough: bool = False) -> Fit:
        """Beside a ridge, L-BFGS from the model's Hessian is far quicker than a certified solve."""
        guess, whole = found.fit(), self._problem
        if self.exact:
            return guess
        if not (self._is_smooth and guess.support.any()):
            return self.solved(guess, rough)
        columns, (n_outputs, n_features) = (
            guess.support.any(0).nonzero()[:, 0],
            guess.point.weight.shape,
        )
        unit = whole.term.null_fit.threshold(
            max(whole.tol, ROUGH_TOL) if rough else REFIT_SHARE * whole.tol
        )
        smooth = Smooth(whole.term.restrict(columns), self._ridge.on(columns), whole.threshold)

        def split(x: Tensor) -> tuple[Tensor, Tensor]:
            return x[n_outputs:].view(n_outputs, -1), x[:n_outputs]

        def evaluate(x: Tensor) -> Sample:
            value, *gradients = smooth(*split(x))
            return Sample(x, value, _joined(*gradients))

        first = evaluate(_joined(guess.point.weight[:, columns], guess.point.bias))
        if not first.value < self.origin.objective:  # The model does not reach that far.
            first = evaluate(_joined(0 * split(first.x)[0], self.origin.point.bias))
        steps = lbfgs(
            evaluate, lambda x: _joined(*found.newton_step(*split(x))), first, smooth.read
        )
        for best, expected in islice(steps, DESCENT_STEPS):  # noqa: B007
            if expected <= unit:
                break
        weight, bias = split(best.x)
        point = Iterate(
            weight[None], bias, residual=whole.tol * expected / max(whole.threshold, 1e-300)
        )
        point = point.expand(columns, n_features)
        outside = self._penalty.value(point.parts) - smooth.ridge.value(weight)
        return Fit(guess.support, best.value + smooth.read(outside), point)

    def solved(self, fit: Fit, rough: bool = False) -> Fit:
        """The optimum on a support by a convex solve, whose `residual` says how near it is."""
        whole, columns = self._problem, fit.support.any(0).nonzero()[:, 0]
        if not len(columns):
            return self.origin._replace(point=replace(self.origin.point, residual=0.0))
        penalty = on_support(self._rest, fit.support, fit.point.weight)
        assert penalty is not None
        problem = whole.inner(whole.term.restrict(columns), penalty, 1.0)
        problem = replace(problem, tol=max(whole.tol, ROUGH_TOL)) if rough else problem
        start = Iterate(fit.point.parts[..., columns], fit.point.bias)
        # A model's point has none of the zeros of another term's prox, so it must take a step.
        method = refit_method(penalty, self._memory_limit)
        point, problem = solve_inner(method, problem, start, must_step=not self._is_smooth)
        certificate = problem.certify(point)
        error = problem.tol * problem.shortfall(certificate)
        wide = Iterate(point.parts, point.bias, residual=error).expand(columns, len(fit.support[0]))
        outside = self._penalty.value(wide.parts) - penalty.value(point.parts)
        return Fit(fit.support, certificate.objective + float(outside), wide)

    def _expansion(self, fit: Fit, size: int, pool: Tensor | None) -> Model:
        whole, weight = self._problem.term, fit.point.weight
        dtype = weight.dtype if whole.loss.quadratic else self._problem.working_dtype
        term = whole if dtype == weight.dtype else whole.narrowed
        used = fit.support.any(0).nonzero()[:, 0]
        scores = term.design.constant_scores(fit.point.bias.to(dtype))
        if weight.any():
            scores = term.restrict(used).scores(weight[:, used].to(dtype), fit.point.bias.to(dtype))
        loss, design = term.loss, term.design
        derivatives, weights = loss.derivatives(scores), loss.weights
        if not loss.quadratic:
            curvature = loss.diagonal(derivatives, loss.curvature(scores, 1.0))
            weights = weights * curvature.clamp_min(torch.finfo(dtype).eps)

        columns: Tensor | slice = slice(None) if pool is None else pool.nonzero()[:, 0]
        term = term if pool is None else term.restrict(columns)
        neg_gradient = torch.zeros_like(weight)
        neg_gradient[:, columns] = -term.gradient(derivatives)[0].to(weight)
        # What a short proximal step leaves of the gradient is that of the whole objective.
        scales, strength = feature_scales(whole.squares), self._ridge.strength
        steps = self._penalty.steps(
            torch.finfo(weight.dtype).eps ** 0.5 / (scales + strength.mean(0))
        )
        moved = self._penalty.prox(fit.point.parts + steps[0] * neg_gradient, steps, None)[0][0]
        neg_gradient = (moved / steps[0]).masked_fill_(weight != 0, 0)

        n_rows, width = 2 * size + 1, term.design.n_features
        each = min(ROW_COST * n_rows * term.product_cost, term.n_scores * width**2 / 2)
        room = self._memory_limit / (ARRAYS * weight.element_size())
        scale: Tensor | float = 1.0
        can_share = len(fit.support) == 1 and design.tiles_are_outputs
        can_share = can_share and design.n_grams(weights[:1]) == 1 < len(weights)
        costly = each > OWN_HESSIANS * step_cost(term) or len(weights) * n_rows * width > room
        if can_share and costly and not loss.quadratic:
            totals = design.output_sums(weights).to(weight)[:, None]
            totals = totals * scales.mean() / whole.output_weights.mean() + strength.mean()
            scale = (totals / totals.mean()).clamp_min(1e-6).sqrt()
            weights, strength = weights.mean(0, keepdim=True), strength.mean(0, keepdim=True)
        elif len(strength) > design.n_grams(weights):
            weights = weights.expand(len(strength), -1)
        count = design.n_grams(weights)
        fitting = max(int(room / (max(count, len(fit.support)) * n_rows)), len(used) + n_rows)
        if width > fitting:  # Only the features with the largest gradients are candidates.
            promise = (neg_gradient.square().sum(0) / scales).index_fill_(0, used, torch.inf)
            columns = whole.ranks.first(largest(promise, fitting)).nonzero()[:, 0]
            term, width = (
                (whole if dtype == weight.dtype else whole.narrowed).restrict(columns),
                fitting,
            )
        complete = each < ROW_COST * n_rows * term.product_cost and count * width**2 <= room
        complete = complete and (len(fit.support) == 1 or count == 1 or width <= 4 * n_rows)
        hessian = HessianRows(term.design, weights, strength[:, columns], complete)
        linear = hessian.times(weight[:, columns] * scale) + neg_gradient[:, columns] / scale
        kept, least = self.origin.support[0, columns], LEAST_SHARE * self.least
        return Model(hessian, linear, scale, fit, columns, kept, least, whole.ranks.first)


def on_support(rest: Regularizer, support: Tensor, like: Tensor) -> Penalty | None:
    """The penalty on a support's columns, up to a constant; None if some term does not know it."""
    (ridge, others), columns = split_ridge(rest, like), support.any(0).nonzero()[:, 0]
    terms = [ask.restrict(term, columns) for term in others]
    terms += [ridge.on(columns).regularizer()] + [Support(support[:, columns])] * (len(support) > 1)
    known = [term for term in terms if term is not None]
    return Penalty.of(Sum(known), like[:, columns]) if len(known) == len(terms) else None


def _joined(weight: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([bias, weight.flatten()])


def refit_method(penalty: Penalty, memory_limit: float) -> Method:
    return (Auto if penalty.convex else ReducedRank)(memory_limit=memory_limit)
