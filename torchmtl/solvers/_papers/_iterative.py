"""The loop that the papers' iterative methods share, with the papers' stopping rules."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchmtl.solvers._algorithms import Point, ProximalGradient
from torchmtl.solvers._method import Method, Steps
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._options import check_count, check_number
from torchmtl.solvers._problem import Problem

NEEDS_CONVEXITY = "needs a convex regularizer"


class Run(ABC):
    """The state of one method on one problem."""

    @abstractmethod
    def advance(self) -> None:
        """Take one iteration."""

    @abstractmethod
    def iterate(self, n_iter: int) -> Iterate:
        """The present point. It is asked for only when something will look at it."""

    def review(self, iterate: Iterate) -> str | None:
        """Tune the run after a check, or give the reason to end it. This may read back."""
        return None


@dataclass
class GradientRun(Run):
    """Proximal gradient steps, and the model that one of their points stands for."""

    steps: ProximalGradient
    to_iterate: Callable[[Point, int], Iterate]

    def advance(self) -> None:
        self.steps.advance()

    def iterate(self, n_iter: int) -> Iterate:
        return self.to_iterate(self.steps.point, n_iter)


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(Method):
    """A method that may also be ended by a rule of thumb. Such a rule never sets `converged`.

    Args:
        weight_change: End once ‖W − W_before‖ ≤ weight_change·‖W_before‖ between two iterations.
        objective_change: End once the objective's range over `look_ahead` iterations is at most
            this share of its size.
        look_ahead: See `objective_change`.
    """

    weight_change: float | None = None
    objective_change: float | None = None
    look_ahead: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("weight_change", self.weight_change, optional=True)
        check_number("objective_change", self.objective_change, optional=True)
        check_count("look_ahead", self.look_ahead)

    @abstractmethod
    def _run(self, problem: Problem, start: Iterate) -> Run: ...

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        run, rules = self._run(problem, start), None
        if self.weight_change is not None or self.objective_change is not None:
            rules = _Rules(self, problem, start)
        for n_iter in range(1, max_iter + 1):
            run.advance()
            is_check = n_iter % self.check_every == 0 or n_iter == max_iter
            if not (is_check or rules):
                continue
            iterate = run.iterate(n_iter)
            yield iterate
            if rules and (rule := rules.met_by(iterate)):
                return f"its {rule} rule was met, which proves nothing. Lower or drop {rule}"
            if is_check and (reason := run.review(iterate)):
                return reason
        return f"it reached max_iter={max_iter}. Raise max_iter or tol"


class _Rules:
    """Follows the iterates for the stopping rules."""

    def __init__(self, method: IterativeMethod, problem: Problem, start: Iterate) -> None:
        self._method, self._problem, self._parts = method, problem, start.parts
        self._objectives = deque([problem.certify(start).objective], method.look_ahead + 1)

    def met_by(self, iterate: Iterate) -> str | None:
        method, term, parts = self._method, self._problem.term, iterate.parts
        scores = iterate.scores
        if scores is None:
            scores = term.scores(iterate.weight, iterate.bias)
        objective = term.loss.value(scores) + self._problem.penalty.value(parts)
        numbers = torch.stack([(parts - self._parts).norm(), self._parts.norm(), objective])
        change, size, value = term.ranks.first(numbers).tolist()
        if change == 0:  # a trial step that was dropped
            return None
        self._parts = parts
        self._objectives.append(value)

        if method.weight_change is not None and change <= method.weight_change * size:
            return "weight_change"
        if method.objective_change is None or len(self._objectives) <= method.look_ahead:
            return None
        high, low = max(self._objectives), min(self._objectives)
        return "objective_change" if high - low <= method.objective_change * abs(high) else None
