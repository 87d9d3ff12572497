"""A quadratic model of the loss, and the step to its minimiser under the penalty."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl._algorithms import Partition, Secants
from torchmtl.solvers._curvature import feature_scales
from torchmtl.solvers._objective import Iterate, LossAndGradient, RowBlocks
from torchmtl.solvers._plan import choose_model
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._quasi_newton._hessian import Basis, SharedHessian
from torchmtl.solvers._quasi_newton._moments import covariance, moments_at
from torchmtl.solvers._splitting import Consensus, ModelADMM

# The logistic loss's curvature changes by a factor of up to e^distance as its scores move. A step
# is shortened beyond this distance, and the Hessian is measured again after it.
TRUSTED_DISTANCE = 0.5
# ADMM is checked after so many iterations, and ends when its residual is this share of the step.
# It starts where it ended for the last model, so it seldom needs more than one such round.
ROUND, MOST_ROUNDS, INEXACTNESS = 3, 12, 1 / 3
# Its rho is this multiple of the geometric mean of the loss's curvature and the penalty's.
RHO_FACTOR = 0.85
# A step whose curvature differs from the Hessian's by more than this factor shows only rounding.
CURVATURE_RANGE = 1e6


@dataclass
class SolverState:
    """What is known of the loss's Hessian. It also serves the next solve along a path.

    Attributes:
        weight: The method's last point.
        distance: How far the scores have moved since the Hessian was measured.
        typical: The Hessian's mean eigenvalue.
        lipschitz: For each task, the factor by which the Hessian was last too small.
        overall_lipschitz: The same for all tasks together.
    """

    hessian: SharedHessian
    secants: Secants
    weight: Tensor
    typical: float
    lipschitz: Tensor
    overall_lipschitz: float = 1.0
    distance: float = 0.0


class Proposal(NamedTuple):
    """A step's end, its coordinates, and the typical change of the scores along it."""

    point: Iterate
    step: Tensor
    distance: float
    shortened: bool


class QuadraticModel:
    """The loss about one point: its gradient, and the shared Hessian with BFGS updates by task.

    Attributes:
        point: That point, in the working dtype like everything here.
        gradient: In the Hessian's coordinates.
        reduced: The gradient in the weight once the bias is optimal.
        variances: Those of the features, all positive.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: RowBlocks,
        point: Iterate,
        at: LossAndGradient,
        memory: float,
    ) -> None:
        term, like = problem.term, point.bias
        self._penalty, self._blocks, self._agreed = problem.penalty, blocks, term.ranks.first
        self._plan = plan = choose_model(term, blocks.dtype.itemsize, memory)
        self._tasks = Partition(term.widths, like)
        limits = term.summary.for_each_tile(lambda block: block.loss.least_at_infinity, like)
        self._distance_weights = limits / limits.sum()

        variances = feature_scales((term.squares / term.output_weights.mean()).to(like))
        # A numerically constant column gets a typical variance.
        median = variances.median()
        variances = variances.where(variances > median * torch.finfo(like.dtype).eps ** 2, median)
        self.variances = variances
        self._consensus = Consensus(problem.penalty, variances, problem.certifier.null_space)
        metric, state = self._consensus.shift.expand_as(variances), term.solver_state
        known = state.hessian.basis.metric if isinstance(state, SolverState) else None
        if known is not None and known.dtype == metric.dtype and torch.equal(known, metric):
            assert isinstance(state, SolverState)
            rows = state.hessian.of_step(point.weight - state.weight)[0]
            self._state = state
            self._move(point, float(self._agreed(self._distance(rows))))
        else:
            full = covariance(blocks, plan.covariance_share) if plan.full_covariance else None
            n_rows = plan.covariance_share * term.n_scores / term.design.n_outputs
            hessian, typical = self._measure(point, Basis(full, variances, metric, n_rows))
            state = SolverState(
                hessian, Secants(plan.secants), point.weight, typical, like.new_ones(())
            )
            self._state = term.solver_state = state
        self.point, self._evaluation = point, at
        self.gradient, self.reduced = self.hessian.of_gradient(*at[1:])
        self._start_admm()

    @property
    def hessian(self) -> SharedHessian:
        return self._state.hessian

    def propose(self, damping: float) -> Proposal:
        """Minimise the model, with its curvature raised by the factor `damping`."""
        consensus, hessian, state, point = self._consensus, self.hessian, self._state, self.point
        basis, origin, descent = hessian.basis, point.weight, -self.gradient
        self._adapt_rho(damping * state.overall_lipschitz * state.typical)
        lipschitz = state.lipschitz if damping == 1 else damping * state.lipschitz
        diagonal = (self._tasks.pieces(hessian.diagonal[None]) * lipschitz).view_as(descent)
        shift = self._shift
        inverse = hessian.resolvent(diagonal, shift)
        resolvent = state.secants.resolvent(diagonal, shift, inverse, self._tasks)
        right = descent.clone()

        def solve(target: Tensor) -> tuple[Tensor, Tensor]:
            wanted = basis.of_step(target - origin)
            hessian.add_on_axes(descent[:, :-1], wanted, consensus.rho[0], out=right[:, :-1])
            step = hessian.by_output(resolvent(right))
            return basis.add_step(origin, step[:, :-1]), step[:, -1]

        for _ in range(MOST_ROUNDS):
            image, residual, at_mean = self._admm.run(solve, ROUND)
            self._admm.move_to(image)
            found = consensus.parts(self._admm.copies)
            moved = found - point.parts
            rows, shift = hessian.of_step(moved[0] if len(moved) == 1 else moved.sum(0))
            copies = [residual, consensus.copies(moved)]
            error, length, distance = self._read(copies, self._distance(rows))
            if not error * damping**2 > INEXACTNESS**2 * length:
                break

        step = hessian.pack(rows, at_mean)
        bias = point.bias + (at_mean - shift)
        if shortened := (excess := 2 * (distance - TRUSTED_DISTANCE)) > 0:
            share = math.log1p(excess) / excess
            found, bias = point.parts.lerp(found, share), point.bias.lerp(bias, share)
            step, distance = step * share, distance * share
        trial = Iterate(self._agreed(found), self._agreed(bias), point.n_iter + 1)
        if not self._penalty.closed_form:
            trial = replace(trial, subgradients=self._admm.subgradients)
        return Proposal(trial, step, distance, shortened)

    def update(self, proposal: Proposal, at: LossAndGradient, accept: bool) -> float:
        """Learn from a step, move there if asked, and return ⟨step, change of the gradient⟩."""
        (trial, step, distance, _), before = proposal, self.gradient
        if accept and self._move(trial, distance):
            rows, shift = self.hessian.of_step(trial.weight - self.point.weight)
            step = self.hessian.pack(rows, shift.add_(trial.bias - self.point.bias))
            before = self.hessian.of_gradient(*self._evaluation[1:])[0]
        gradient, reduced = self.hessian.of_gradient(*at[1:])
        total = self._learn(torch.stack([step, gradient - before]))
        if accept:
            self.point, self._evaluation, self.gradient, self.reduced = trial, at, gradient, reduced
        else:
            self.point = replace(self.point, n_iter=trial.n_iter)
        return total

    def restart(self) -> None:
        """Drop the BFGS updates and ADMM's state, after steps that failed."""
        self._state.secants.pairs.clear()
        self._start_admm()

    def _learn(self, pair: Tensor) -> float:
        """Take in a step and the gradient's change, and return their inner product."""
        state, tasks = self._state, self._tasks
        scaled = tasks.pieces(pair * self.hessian.roots)
        products = self._agreed(scaled @ scaled.mT).view(-1, 1, 4)
        primal, product, _, dual = tasks.sums(products).split(1, 2)
        ratio = product / primal
        skipped = ratio != ratio.clamp(1 / CURVATURE_RANGE, CURVATURE_RANGE)
        tasks.pieces(pair).mul_(product.rsqrt()).masked_fill_(skipped, 0)
        state.secants.pairs.append(pair.unbind())
        # This is the geometric mean of Barzilai and Borwein's two estimates.
        state.lipschitz = state.lipschitz.where(skipped, (dual / primal).sqrt_())
        primal, product, _, dual = products.sum((0, 1)).tolist()
        if primal / CURVATURE_RANGE < product < primal * CURVATURE_RANGE:
            state.overall_lipschitz = math.sqrt(dual / primal)
        return product

    def _move(self, point: Iterate, distance: float) -> bool:
        """Take note of a new point, and say whether the Hessian had to be measured again."""
        state = self._state
        state.weight, state.distance = point.weight, state.distance + distance
        if state.distance <= TRUSTED_DISTANCE:
            return False
        state.hessian, state.typical = self._measure(point, state.hessian.basis)
        state.distance = 0.0
        state.secants.pairs.clear()
        return True

    def _measure(self, point: Iterate, basis: Basis) -> tuple[SharedHessian, float]:
        moments = moments_at(point, self._blocks, self._plan.means_share, self._plan.confusion)
        hessian = SharedHessian(moments, basis, self._tasks)
        return hessian, float(self._agreed(hessian.diagonal[:, :-1].mean()))

    def _distance(self, rows: Tensor) -> Tensor:
        """The mean over the outputs of the standard deviation of the change of their scores."""
        return (rows.square() @ self.hessian.basis.values).sqrt_().dot(self._distance_weights)

    def _start_admm(self) -> None:
        """ADMM then goes on from one model to the next."""
        consensus = self._consensus
        self._set_rho(self._state.overall_lipschitz * self._state.typical)
        guess = consensus.split_gradient(self.reduced)
        self._admm = ModelADMM(consensus, consensus.copies(self.point.parts), guess)
        self._read([], guess.new_zeros(()))

    def _read(self, copies: list[Tensor], number: Tensor) -> list[float]:
        """The squared norms of some copies in ADMM's metric and a number, in one read-back.

        It also takes |subgradient| / |weight| for the penalty's curvature.
        """
        admm = self._admm
        squares = torch.stack([admm.copies, admm.point - admm.copies, *copies]).square_()
        sizes = squares.div_(self._consensus.steps).sum((1, 2, 3))
        primal, dual, *rest = self._agreed(torch.cat([sizes, number[None]])).tolist()
        self._penalty_curvature = (
            self._consensus.rho[0] * math.sqrt(dual / primal) if primal else math.inf
        )
        return rest

    def _adapt_rho(self, curvature: float) -> None:
        ratio = min(1e2, max(1e-5, self._penalty_curvature / curvature))
        change = self._consensus.rho[0] / (RHO_FACTOR * curvature * math.sqrt(ratio))
        if not 0.8 < change < 1.25:
            self._admm.point = self._admm.copies.lerp(self._admm.point, change)
            self._set_rho(self._consensus.rho[0] / change)

    def _set_rho(self, rho: float) -> None:
        self._consensus.set_rho([rho] * len(self._penalty.terms))
        self._shift = pad(torch.full_like(self.hessian.basis.values, rho), (0, 1))
