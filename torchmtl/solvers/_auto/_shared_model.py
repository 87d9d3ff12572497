"""A quadratic model of a large problem's loss, and the step to its minimiser under the penalty."""

from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl.data import SparseMatrix
from torchmtl.solvers._auto._consensus import Consensus
from torchmtl.solvers._curvature import (
    ClassAxes,
    Classes,
    Moments,
    Secants,
    SharedBasis,
    SharedCurvature,
    measure,
    spread_scales,
)
from torchmtl.solvers._objective import DataTerm, Evaluation, Iterate, RowBlocks, stack
from torchmtl.solvers._problem import Problem

# Along a path the same few directions are slow in every solve, so a longer memory pays.
SECANTS, SECANTS_ALONG_A_PATH = 8, 32
# The means are measured again once the scores have moved this far, and the covariance this far.
NEW_MEANS, NEW_SPREAD = 0.5, 1.5
# The covariance is a full matrix while d² is at most this many times rows × outputs. Its
# decomposition then costs a few passes over the rows.
AFFORDABLE = 1.5
FEWEST_OUTPUTS = 16
# The splitting is checked after so many iterations, and ends when its residual is this share of the
# step. It starts where the last one ended, so a few are enough.
ROUND, MOST_ROUNDS, INEXACTNESS = 3, 12, 0.25
# rho is this factor times the geometric mean of the loss's curvature and the penalty's.
RHO_FACTOR = 0.7
# The last secant overstates the curvature. On a softmax's own axes this share of it does better.
AXES_STIFFNESS = 0.55


@dataclass
class _Knowledge:
    """What is known of a term's Hessian. No penalty has a part in it, so it outlives a solve."""

    secants: Secants
    moments: Moments
    spread: Tensor
    # The points at which the means and the spread were measured.
    anchors: list[Iterate] = field(default_factory=list)
    curvature: SharedCurvature | None = None


_KNOWN: WeakKeyDictionary[DataTerm, _Knowledge] = WeakKeyDictionary()


class Proposal(NamedTuple):
    """The model's minimiser, and the root mean square change of the scores on the way there."""

    point: Iterate
    reach: float


class SharedModel:
    """Shared curvature with BFGS updates. No step of it touches the rows, except `moved`."""

    def __init__(
        self, problem: Problem, blocks: RowBlocks, start: Iterate, memory_limit: float
    ) -> None:
        term, self._dtype = problem.term, blocks.dtype
        self._problem, self._blocks, self._ranks = problem, blocks, term.ranks
        size, n_outputs = term.design.n_features, term.design.n_outputs
        budget = AFFORDABLE * term.n_scores * max(1, FEWEST_OUTPUTS / n_outputs)
        full = size**2 <= min(budget, memory_limit / (6 * self._dtype.itemsize))
        self._spread_ndim = 2 if full and not isinstance(term.design.matrix, SparseMatrix) else 1
        # A step's size says how far to trust it only where the curvature falls off exponentially.
        like = start.bias.to(self._dtype)
        curved = term.summary.for_each_tile(lambda block: block.least_at_infinity, like)
        self._curved = curved / curved.sum()

        self._classes = Classes(term.widths, like)
        known = _KNOWN.get(term)
        if known is None or known.spread.dtype != self._dtype:
            room = memory_limit / (6 * self._dtype.itemsize * n_outputs * (size + 1))
            moments = measure(term, blocks, start, self._spread_ndim)
            assert moments.spread is not None
            # Their cost grows with the square of their number, and must stay below a pass's.
            along = min(SECANTS_ALONG_A_PATH, (term.n_scores / n_outputs) ** 0.5 / 4)
            wanted = max(SECANTS, along if term.n_solves > 1 else 0)
            secants = Secants(int(max(1, min(wanted, room))))
            known = _KNOWN[term] = _Knowledge(secants, moments, moments.spread, [start, start])
        self._known = known
        self._subgradients: Tensor | None = None
        self._copies: Tensor | None = None
        self._set_up()
        self._slack = 0.0
        self.moved(start, 0.0)

    @property
    def scales(self) -> Tensor:
        """About each feature's curvature, for the average output."""
        return self._scales * self._curvature.totals.mean()

    @property
    def subgradient(self) -> Tensor:
        """The penalty's, at the last proposal. Every part has about the same."""
        assert self._subgradients is not None
        return self._subgradients[self._problem.penalty.spans[0]].sum(0)

    def neg_gradient(self, evaluation: Evaluation) -> Tensor:
        """Minus the gradient in the weight, once the bias is at its best."""
        return -self._curvature.reduce(evaluation.gradient, evaluation.bias_gradient)

    def moved(self, point: Iterate, reach: float) -> None:
        """Measure the curvature again if a step has led far from where that was done."""
        known = self._known
        self._slack -= reach
        if self._slack > 0:
            return
        moves = torch.stack([self._reach(self._step(anchor, point)) for anchor in known.anchors])
        from_means, from_spread = self._ranks.first(moves).tolist()
        self._slack = min(NEW_MEANS - from_means, NEW_SPREAD - from_spread)
        if self._slack >= 0:
            return
        ndim = self._spread_ndim if from_spread > NEW_SPREAD else None
        known.moments = measure(self._problem.term, self._blocks, point, ndim)
        known.anchors = [point, point if ndim else known.anchors[1]]
        if known.moments.spread is not None:
            known.spread = known.moments.spread
        self._set_up(new_spread=ndim is not None)

    def learn(self, start: Iterate, end: Iterate, before: Evaluation, after: Evaluation) -> float:
        """Take in how the gradient changed over a step, and return its product with the step."""
        step = self._step(start, end)
        change = self._curvature.of_gradient(
            (after.gradient - before.gradient).to(self._dtype),
            (after.bias_gradient - before.bias_gradient).to(self._dtype),
        )
        sizes = [(step * change).sum(), (step.square() * self._curvature.diagonal).sum()]
        product, expected = self._ranks.first(torch.stack(sizes)).tolist()
        if 1e-6 * expected < product < 1e6 * expected:
            self._known.secants.add(step, change, product)
        return product

    def forget(self) -> None:
        """Drop the updates, which have led astray."""
        self._known.secants.clear()

    def propose(self, point: Iterate, evaluation: Evaluation, caution: float) -> Proposal:
        """Minimise the model at a point, with its curvature raised by the factor `caution`."""
        consensus, curvature, dtype = self._consensus, self._curvature, self._dtype
        parts, gradient = point.parts.to(dtype), evaluation.gradient.to(dtype)
        origin, copies = parts.sum(0), consensus.copies(parts)
        share = AXES_STIFFNESS if isinstance(curvature.axes, ClassAxes) else 1.0
        lipschitz = self._known.secants.lipschitz(curvature.diagonal, share) * caution
        rho = self._set_rho(copies, gradient, lipschitz)
        diagonal, classes, axes = curvature.diagonal * lipschitz, self._classes, curvature.axes
        shift = pad(torch.full_like(self._scales, rho), (0, 1))
        diagonal = axes.resolvable(diagonal, shift)
        inverse = axes.resolvent(diagonal, shift)
        resolvent = self._known.secants.resolvent(
            diagonal, lambda x: axes.centered(x) * shift, inverse
        )
        descent = curvature.of_gradient(gradient, evaluation.bias_gradient.to(dtype)).neg_()

        assert self._subgradients is not None
        argument = copies.addcmul(consensus.steps, self._subgradients)
        moved = consensus.prox(argument)
        for _ in range(MOST_ROUNDS):
            for _ in range(ROUND):
                part_targets, wanted = consensus.targets(argument.lerp(moved, 2.0))
                right = descent.clone()
                wish = wanted - origin
                drawn = axes.centered(axes.turn(curvature.basis.of_step(wish)))
                right[:, :-1].add_(drawn, alpha=rho)
                step = resolvent(right)
                by_output = axes.back(step)
                smooth = curvature.basis.to_step(by_output[:, :-1])
                slide = classes.means(wish - smooth)
                smooth = smooth.add_(slide).add_(origin)
                tied = consensus.tie(part_targets, wanted, smooth)
                argument = argument.add(tied - moved, alpha=consensus.relaxation)
                moved = consensus.prox(argument)
            sizes = [((each - moved).square() * self._scales).sum() for each in (tied, copies)]
            numbers = torch.stack([*sizes, self._reach(step)])
            residual, length, reach = self._ranks.first(numbers).tolist()
            if not residual * caution**2 > INEXACTNESS**2 * length:
                break

        self._copies, self._subgradients = moved, (argument - moved) / consensus.steps
        wide = point.bias.dtype
        found = self._problem.penalty.make_feasible(consensus.parts(moved).to(wide))
        bias_step = curvature.bias_step(found.sum(0).to(dtype) - origin - slide, by_output[:, -1])
        found, bias = self._ranks.first(found), self._ranks.first(point.bias + bias_step)
        subgradients = None if self._problem.penalty.closed_form else self._subgradients.to(wide)
        return Proposal(Iterate(found, bias, point.n_iter, subgradients=subgradients), reach)

    def _set_rho(self, copies: Tensor, gradient: Tensor, lipschitz: Tensor) -> float:
        """Between the loss's curvature and the penalty's, which is the ratio of pull to weight."""
        consensus, groups = self._consensus, self._problem.penalty.groups
        own = lipschitz * self._curvature.totals.mean() * self._curvature.basis.values.mean()
        if self._subgradients is None or self._copies is None:
            consensus.set_rho([float(self._ranks.first(own))] * len(copies))
            guess = stack([gradient / -len(group) for group in groups for _ in group])
            argument = copies.addcmul(consensus.steps, guess)
            self._copies = consensus.prox(argument)
            self._subgradients = (argument - self._copies) / consensus.steps
        primal, dual = consensus.sizes(self._copies, self._subgradients).square().sum(1).sqrt()
        ratio = (dual / primal * consensus.rho[0] / own).nan_to_num(1.0).clamp(1e-5, 1e2)
        rho = float(self._ranks.first(RHO_FACTOR * own * ratio.sqrt()))
        consensus.set_rho([rho] * len(copies))
        return rho

    def _set_up(self, new_spread: bool = False) -> None:
        """Build the coordinates from what is known, and bring the updates into them."""
        known, problem = self._known, self._problem
        self._scales = spread_scales(known.spread)
        self._consensus = Consensus(problem.penalty, self._scales, problem.certifier.free_space)
        metric, old = self._consensus.shift.expand_as(self._scales), known.curvature
        if old is None or new_spread or not torch.equal(old.basis.metric, metric):
            basis = SharedBasis(known.spread, metric, known.moments.noise)
        else:
            basis = old.basis
        new = SharedCurvature(known.moments, basis, self._classes)
        if old is not None and (old.basis is not basis or old.means is not new.means):
            known.secants.transform(
                lambda step: new.of_step(*old.to_step(step)),
                lambda change: new.of_gradient(*old.to_gradient(change)),
            )
        self._curvature = known.curvature = new

    def _step(self, start: Iterate, end: Iterate) -> Tensor:
        weight, bias = (end.weight - start.weight).to(self._dtype), end.bias - start.bias
        return self._curvature.of_step(self._classes.centered(weight), bias.to(self._dtype))

    def _reach(self, step: Tensor) -> Tensor:
        return self._curvature.reach(step).dot(self._curved)
