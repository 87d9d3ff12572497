"""What every method is."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

# A method yields its iterates for as long as it is asked. If it ends, it returns the reason.
Steps = Generator[Iterate, None, str]


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An algorithm and its options. `solve` owns the limits, the checks and the history.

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
