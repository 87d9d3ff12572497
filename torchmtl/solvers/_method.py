"""What every method is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# A method yields its iterates for as long as it is asked. If it ends, it returns the reason.
Steps = Generator[Iterate, None, str]


class Demands(NamedTuple):
    """Why a method cannot solve a problem, or else None and the bytes that it would need."""

    objection: str | None
    memory: float = 0


class Job(NamedTuple):
    """A method at work: the problem in its form, its limit, and its iterates after a start."""

    problem: Problem
    max_iter: int
    steps: Callable[[Iterate], Steps]


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An algorithm and its options. `solve` owns the limits, the checks and the history.

    A solve calls `demands` and `set_up`. A subclass fills in the hooks behind them.

    Args:
        check_every: The iterations between two checks. Each check certifies the iterate, adds a
            record to the history and calls the callback.
        memory_limit: The bytes that the method's own matrices may take.

    Examples:
        >>> import torchmtl as mtl
        >>> isinstance(mtl.solvers.Auto(memory_limit=2**32), mtl.solvers.Method)
        True
    """

    check_every: int = 10
    memory_limit: float = 2**30

    name: ClassVar[str]
    _default_max_iter: ClassVar[int] = 100_000

    def __post_init__(self) -> None:
        if not (isinstance(self.check_every, int) and self.check_every >= 1):
            raise ValueError(f"check_every must be a positive integer, not {self.check_every!r}.")
        if not self.memory_limit >= 0:
            raise ValueError(f"memory_limit must be a number of bytes, not {self.memory_limit!r}.")

    def demands(self, problem: Problem) -> Demands:
        """Whether it can solve the problem, and in how much memory."""
        objection = self._objection(problem)
        return Demands(None, self._memory(problem)) if objection is None else Demands(objection)

    def set_up(self, problem: Problem, max_iter: int | None = None) -> Job:
        """Get ready for a problem to which it has no objection."""
        prepared = self._prepare(problem)
        limit = self._default_max_iter if max_iter is None else max_iter
        return Job(prepared, limit, lambda start: self._steps(prepared, start, limit))

    def _objection(self, problem: Problem) -> str | None:
        """Why the method cannot solve the problem, as in "needs a smooth loss"; None if it can."""
        return None

    def _memory(self, problem: Problem) -> float:
        """The bytes that it needs beyond arrays the size of the weight or the scores."""
        return 0

    def _prepare(self, problem: Problem) -> Problem:
        """An equivalent problem that suits the method better."""
        return problem

    @abstractmethod
    def _steps(self, problem: Problem, start: Iterate, max_iter: int) -> Steps:
        """The iterates after `start`. Their `n_iter` rises, and never skips past `max_iter`."""
