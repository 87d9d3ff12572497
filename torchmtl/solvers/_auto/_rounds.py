"""Rounds on a growing set of features, each by the inner method that suits the problem."""

from dataclasses import replace
from typing import NamedTuple

from torchmtl.solvers._auto._inner import Experience, Inner, acts_kinked, distances
from torchmtl.solvers._auto._working_set import WorkingSet
from torchmtl.solvers._method import Steps
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# The share of the error that a round is to leave: while the model may still change, and after.
GROWING, SETTLED = 1e-2, 1e-4
# At a kink the dual point is not unique, and so any set may prove to lack features.
UNSETTLED = 0.1
NO_PROGRESS = "it makes no more progress, most likely for rounding errors. Raise tol, or rescale X"


class Patience(NamedTuple):
    """After so many rounds without progress, of this length at most, rounding is in the way.

    Progress is a fall of the error to `fall` of its least, or of the objective by `gain` of it.
    """

    rounds: int
    length: int
    fall: float
    gain: float


PATIENCE = Patience(rounds=12, length=2000, fall=0.9, gain=1e-3)


def default_steps(
    problem: Problem,
    start: Iterate,
    max_iter: int,
    memory_limit: float,
    patience: Patience = PATIENCE,
) -> Steps:
    """One iterate for each round on a working set."""
    working, inner = WorkingSet(problem), None
    iterate, experience = start, Experience(acts_kinked(problem.term), patience.length)
    least, lowest, stale, caution = float("inf"), float("inf"), 0, 1.0
    while stale < patience.rounds:
        certificate = problem.certify(iterate)
        error, goal = distances(problem, certificate)
        changed = working.update(iterate, certificate.neg_gradient)
        if stale and not changed and _misled(working, iterate, error):
            working.give_up()
            changed, stale, caution = True, 0, 1.0
        if changed or inner is None:
            inner = Inner(working.problem, memory_limit, experience)
        elif error > patience.fall * least:
            falling = certificate.objective < lowest - patience.gain * error
            stale, caution = 0 if falling else stale + 1, caution / (1 if falling else 10)
        else:
            stale = 0
        least, lowest = min(least, error), min(lowest, certificate.objective)

        share = SETTLED if working.complete and problem.term.loss.quadratic else GROWING
        if experience.kinked and working.features is not None:
            share = UNSETTLED
        target = caution * max(share * error, 0.5 * min(goal, error))
        begin = working.restrict(replace(iterate, scores=certificate.scores))
        iterate = working.expand(inner.improve(begin, error, target, max_iter))
        yield iterate
    return NO_PROGRESS


def _misled(working: WorkingSet, iterate: Iterate, error: float) -> bool:
    """Whether the error lies outside the set, though no feature there has a score to show it.

    Each term of a sum scores the whole pull, and so may excuse a feature that they cannot hold.
    """
    if working.features is None:
        return False
    within = working.problem.certify(working.restrict(iterate))
    return distances(working.problem, within)[0] < 0.1 * error
