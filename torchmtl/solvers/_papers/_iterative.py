"""What the papers' iterative methods share: when they give an iterate, and the stopping rules."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import torch

from torchmtl.solvers._method import Steps
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._options import CheckedMethod, count, number
from torchmtl.solvers._problem import Problem

NEEDS_CONVEXITY = "needs a convex regularizer"

# Whether anything will look at the iterate of an iteration. The others need not be built.
Due = Callable[[int], bool]
# The `Steps` of a method that need never end by itself.
Iterates = Generator[Iterate, None, Any]


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(CheckedMethod):
    """A method that may also be ended by a rule of thumb. Such a rule never sets `converged`.

    Args:
        weight_change: End once ‖W − W_before‖ ≤ weight_change·‖W_before‖ between two iterations.
        objective_change: End once the objective's range over `look_ahead` iterations is at most
            this share of its size.
        look_ahead: See `objective_change`.
    """

    weight_change: float | None = number(None)
    objective_change: float | None = number(None)
    look_ahead: int = count(1)

    @abstractmethod
    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        """The iterates that are due. Only after a check may the method read from the device."""

    def _objection(self, problem: Problem) -> str | None:
        return None if problem.penalty.convex else NEEDS_CONVEXITY

    def _is_check(self, n_iter: int) -> bool:
        return n_iter % self.check_every == 0

    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        if self.weight_change is None and self.objective_change is None:
            return self._iterate(problem, start, lambda n: self._is_check(n) or n == max_iter)
        every_iterate = self._iterate(problem, start, lambda n: True)
        return _Rules(self, problem, start).applied_to(every_iterate)


class _Rules:
    """Follows the iterates for the stopping rules."""

    def __init__(self, method: IterativeMethod, problem: Problem, start: Iterate) -> None:
        self._method, self._problem, self._parts = method, problem, start.parts
        self._objectives = deque([problem.certify(start).objective], method.look_ahead + 1)

    def applied_to(self, steps: Iterates) -> Steps:
        while True:
            try:
                yield (iterate := next(steps))
            except StopIteration as end:
                return str(end.value)
            if rule := self._met_by(iterate):
                return f"its {rule} rule was met, which proves nothing. Lower or drop {rule}"

    def _met_by(self, iterate: Iterate) -> str | None:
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
