"""The outer loop: certify on all features, renew the working set, and improve the point on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchmtl.solvers._auto._douglas_rachford import DouglasRachford
from torchmtl.solvers._auto._newton import MatrixNewton, Newton, NewtonState, ProductNewton
from torchmtl.solvers._method import Steps
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._plan import (
    choose_hessian,
    choose_inner,
    defers_certificates,
    hessian_free_cost,
    hessian_free_iterations,
    starts_smooth,
    stays_smooth,
)
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._working_set import WorkingSet

# The share of the error that an outer iteration is to leave: while the model may still change, once
# it is exact, and for a non-smooth loss on a working set, whose dual point is not unique.
INEXACT_MODEL, EXACT_MODEL, NON_SMOOTH = 1e-2, 1e-4, 0.1
NO_PROGRESS = "it makes no more progress, most likely for rounding errors. Raise tol, or rescale X"


class Patience(NamedTuple):
    """The loop ends after so many outer iterations without progress, of `length` at most.

    Progress is a fall of the error to `fall` of its least, or of the objective by `gain` of it. A
    gap may far exceed the true error, so there it counts as at most ten tolerances.
    """

    rounds: int
    length: int
    fall: float
    gain: float


PATIENCE = Patience(rounds=12, length=2000, fall=0.9, gain=1e-3)


@dataclass
class _LoopState(NewtonState):
    """What outlives a working set. `spent` is the cost of the iterations without a Hessian."""

    smooth: bool = True
    spent: float = 0.0


def default_steps(
    problem: Problem,
    start: Iterate,
    max_iter: int,
    memory_limit: float,
    patience: Patience = PATIENCE,
) -> Steps:
    """One iterate for each outer iteration."""
    working, inner, term = WorkingSet(problem), None, problem.term
    iterate, state = start, _LoopState(smooth=starts_smooth(term))
    least, lowest, stale, tightening, n_rounds = math.inf, math.inf, 0, 1.0, 0
    while stale < patience.rounds:
        certificate = problem.certify(iterate)
        error, goal = problem.distances(certificate)
        changed = working.update(iterate, certificate.neg_gradient)
        if stale and not changed and _error_lies_outside(working, iterate, error):
            working.give_up()
            changed, stale, tightening = True, 0, 1.0
        if state.smooth and not term.loss.smooth:
            assert certificate.scores is not None
            state.smooth = stays_smooth(term, certificate.scores, n_rounds)
        if changed or inner is None:
            inner = _InnerSolver(working.problem, memory_limit, state, max_iter)
        elif error > patience.fall * least:
            fall = lowest - certificate.objective
            stale = 0 if fall > patience.gain * min(error, 10 * goal) else stale + 1
            if not fall > INEXACT_MODEL * error:
                # The inner solve may have missed a direction of little curvature.
                tightening /= 10
        else:
            stale = 0
        least, lowest = min(least, error), min(lowest, certificate.objective)

        share = EXACT_MODEL if working.complete and term.loss.quadratic else INEXACT_MODEL
        if not state.smooth and working.features is not None:
            share = NON_SMOOTH
        elif not term.loss.quadratic and term.null_fit.unit:
            # The error is the largest task's, and the smallest task's model needs solving too.
            share *= math.sqrt(term.null_fit.unit / term.null_fit.scale)
        target = tightening * max(share * error, 0.5 * min(goal, error))
        begin = working.restrict(replace(iterate, scores=certificate.scores))
        end = min(max_iter, begin.n_iter + patience.length)
        found = inner.improve(begin, error, target, goal if working.complete else target, end)
        iterate, n_rounds = working.expand(found), n_rounds + 1
        yield iterate
    return NO_PROGRESS


def _error_lies_outside(working: WorkingSet, iterate: Iterate, error: float) -> bool:
    """Checking each term's KKT condition alone can miss a feature that violates the sum's."""
    if working.features is None:
        return False
    within = working.problem.certify(working.restrict(iterate))
    return working.problem.distances(within)[0] < 0.1 * error


class _InnerSolver:
    """Improves iterates on one working set, by the method that the plan names at each call."""

    def __init__(
        self, problem: Problem, memory_limit: float, state: _LoopState, max_iter: int
    ) -> None:
        self._problem, self._memory_limit, self._state = problem, memory_limit, state
        self._hessian = choose_hessian(problem.term, fixed=problem.term.loss.quadratic)
        self._max_iter, self._method = max_iter, ""

    def improve(
        self, start: Iterate, error: float, target: float, goal: float, end: int
    ) -> Iterate:
        """An iterate whose error on this set is about `target`, or else one Newton step.

        Where certificates are deferred, it goes on while the objective falls by more than `goal`.
        """
        problem, (method, reason) = self._problem, self._choose()
        if method != self._method:
            self._method, self._solver = method, self._begin(method, reason, start)
        iterate, solver, state = start, self._solver, self._state
        if not isinstance(solver, Newton):
            return next(
                iterate
                for iterate in solver
                if iterate.n_iter >= end or problem.distances(problem.certify(iterate))[0] <= target
            )
        if method == "hessian_free":
            most = hessian_free_iterations(problem.term, self._hessian, self._memory_limit)
            end = end if most is None else min(end, start.n_iter + most)
        objective = self._objective(start) if defers_certificates(problem) else None
        while True:
            before, iterate = iterate.n_iter, solver.improve(iterate, error, target, end)
            if method == "hessian_free":
                state.spent += hessian_free_cost(problem.term) * (iterate.n_iter - before)
            if objective is None or iterate.n_iter >= end or self._choose()[0] != method:
                return iterate
            if not (fall := objective - (objective := self._objective(iterate))) > goal:
                return iterate
            target = min(target, max(INEXACT_MODEL * fall, goal / 2))

    def _objective(self, iterate: Iterate) -> float:
        term, penalty = self._problem.term, self._problem.penalty
        assert iterate.scores is not None
        objective = term.loss.value(iterate.scores) + penalty.value(iterate.parts)
        return float(term.ranks.first(objective))

    def _choose(self) -> tuple[str, str]:
        term, state = self._problem.term, self._state
        return choose_inner(term, self._hessian, self._memory_limit, state.smooth, state.spent)

    def _begin(self, method: str, reason: str, start: Iterate) -> Newton | Iterator[Iterate]:
        problem, precision = self._problem, self._problem.precision
        if method == "newton":
            return MatrixNewton(problem, self._state, self._hessian, reason)
        if method == "hessian_free":
            problem.record(f"Hessian-free proximal Newton in {precision}", reason)
            return ProductNewton(problem, self._state)
        self._state.smooth = False
        return DouglasRachford(problem, self._memory_limit, reason).steps(start, self._max_iter)
