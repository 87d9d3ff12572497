"""Which method improves the iterates on a working set, and when it hands over to another."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from torchmtl.data import SparseMatrix
from torchmtl.solvers._auto._gradient_steps import accelerated_steps
from torchmtl.solvers._auto._kink_splitting import PrimalDual
from torchmtl.solvers._auto._newton import Lessons, MatrixNewton, Newton, ProductNewton
from torchmtl.solvers._certificate import Certificate
from torchmtl.solvers._curvature import plan_curvature, step_cost
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._problem import Problem

# Hessians are factorised at once if all of them cost less than this many gradient steps.
CHEAP = 80
# About how many Hessians a loss takes that is not quadratic.
HESSIANS = 4
# An iteration of a Newton step by products costs this share of a gradient step.
PRODUCT_SHARE = 0.4
CHECK_EVERY = 10
# A smooth loss acts like one with kinks if it is linear on this share of the labels at W = 0.
MOSTLY_LINEAR = 0.95
# With this many rows for each feature, enough of them bend for Newton's method all the same.
TALL = 30
# A pooled loss passes for smooth for so many rounds, while it is above this share of that at W = 0.
POOLED_ROUNDS, NEAR_KINK = 20, 1e-3


@dataclass
class Experience:
    """What outlives a working set.

    Attributes:
        kinked: Whether the loss has kinks, or bends so sharply that it might as well.
        round_length: The most iterations between two certificates on all features.
        spent: The work of the iterations so far that did without a Hessian.
        rounds: Those in which a loss with kinks has passed for smooth.
    """

    kinked: bool
    round_length: int
    spent: float = 0.0
    rounds: int = 0
    lessons: Lessons = field(default_factory=Lessons)


def acts_kinked(term: DataTerm) -> bool:
    """Huber's loss does on targets far above its threshold: it gives Newton nothing to go by."""
    loss, null = term.loss, term.null_fit
    if not loss.smooth:
        # A pooled loss has its only kink at an exact fit. Beside others it may pass for smooth.
        return len(loss.blocks) == 1 or not all(b.loss.smooth or b.pooled for b in loss.blocks)
    is_tall = term.n_scores > TALL * term.design.n_outputs * term.design.n_features
    if loss.quadratic or is_tall or null.classifies.all():
        return False
    linear = loss.weights * (loss.curvature(term.design.constant_scores(null.bias)) == 0)
    sums = term.design.output_sums
    return bool((sums(linear) > MOSTLY_LINEAR * sums(loss.weights)).any())


def hessians_price(term: DataTerm, memory_limit: float) -> float | None:
    """The gradient steps that cost as much as a solve's Hessians; None if those do not fit."""
    plan = plan_curvature(term, fixed=False)
    return HESSIANS * plan.cost / step_cost(term) if plan.memory <= memory_limit else None


class Inner:
    """Improves iterates on one working set."""

    def __init__(self, problem: Problem, memory_limit: float, experience: Experience) -> None:
        self._problem, term = problem, problem.term
        self._plan = plan_curvature(term, fixed=term.loss.quadratic)
        self._memory_limit, self._step_cost = memory_limit, step_cost(term)
        self._experience = experience
        self._newton: Newton | None = None
        self._steps: Iterator[Iterate] | None = None

    def improve(self, start: Iterate, error: float, target: float, max_iter: int) -> Iterate:
        """An iterate whose error on this set is about `target`, or else one Newton step."""
        problem, experience = self._problem, self._experience
        end = min(max_iter, start.n_iter + experience.round_length)
        if not (experience.kinked or problem.term.loss.smooth):
            experience.rounds += 1
            experience.kinked = experience.rounds > POOLED_ROUNDS or not self._passes_for_smooth(
                start
            )
        if self._hessians_are_due():
            if not isinstance(self._newton, MatrixNewton):
                self._newton = MatrixNewton(problem, experience.lessons, self._plan)
            return self._newton.improve(start, error, target, end)
        if not experience.kinked and isinstance(problem.term.design.matrix, SparseMatrix):
            self._newton = self._newton or ProductNewton(problem, experience.lessons)
            iterate = self._newton.improve(start, error, target, end)
            experience.spent += PRODUCT_SHARE * self._step_cost * (iterate.n_iter - start.n_iter)
            return iterate
        self._steps = self._steps or self._checked_steps(start, max_iter)
        for iterate in self._steps:
            if (
                iterate.n_iter >= end
                or self._hessians_are_due()
                or distances(problem, problem.certify(iterate))[0] <= target
            ):
                break
        return iterate

    def _passes_for_smooth(self, iterate: Iterate) -> bool:
        """Whether Newton's method is at hand, and every pooled task is far from an exact fit."""
        term = self._problem.term
        assert iterate.scores is not None
        null = term.design.constant_scores(term.null_fit.bias)
        return self._hessians_are_due() and all(
            (b.task_values(b.take(iterate.scores)) > NEAR_KINK * b.task_values(b.take(null)))[
                b.tasks
            ].all()
            for b in term.loss.blocks
            if b.pooled
        )

    def _hessians_are_due(self) -> bool:
        """Methods without a Hessian get as much work as the Hessians would take."""
        experience = self._experience
        price = self._plan.cost * (1 if self._problem.term.loss.quadratic else HESSIANS)
        affordable = price <= max(CHEAP * self._step_cost, experience.spent)
        return affordable and not experience.kinked and self._plan.memory <= self._memory_limit

    def _checked_steps(self, start: Iterate, max_iter: int) -> Iterator[Iterate]:
        problem, term, experience = self._problem, self._problem.term, self._experience
        if experience.kinked:
            yield from PrimalDual(problem, self._memory_limit).steps(start, max_iter)
        for iterate in accelerated_steps(problem, start, term.loss.derivatives):
            experience.spent += self._step_cost
            if (iterate.n_iter - start.n_iter) % CHECK_EVERY == 0 or iterate.n_iter == max_iter:
                yield iterate


def distances(problem: Problem, certificate: Certificate) -> tuple[float, float]:
    """The distance from the optimum and the distance asked for, in the objective's units."""
    if certificate.gap is not None:
        return certificate.gap, problem.threshold
    unit = problem.term.null_fit.unit
    return certificate.residual**2 * unit, problem.tol**2 * unit
