"""A solve's reports: the history, the progress bar and the callback."""

import copy
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchmtl.data import Ranks
from torchmtl.regularizers import Regularizer
from torchmtl.solvers._certificate import Certificate
from torchmtl.solvers._method import Method
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._result import Record, Solution, to_solution

# Between a method's own checks, the clock is read after this many iterations. A report follows if
# the last one is this old, so that none is more than twice as long in coming.
REPORT_ITERATIONS, REPORT_SECONDS = 20, 0.5
# A report's certificate that takes over a quarter of a second is renewed only once the solve has
# had this many times as long, less a second. Until then the last one is repeated.
SOLVE_SHARE = 4
# Unless it is asked for, a bar appears after this many seconds, and only on a terminal.
QUIET_SECONDS = 2.0


class Reporter:
    """Reports each check of one solve, and the point so far where checks are far apart."""

    def __init__(
        self,
        regularizer: Regularizer | None,
        method: Method,
        ranks: Ranks,
        callback: Callable[[Solution], object] | None,
        progress: bool | None,
        began: float,
    ) -> None:
        self._regularizer, self._method, self._ranks = regularizer, method, ranks
        self._callback, self._bar, self._began = callback, _bar(progress, desc="solve"), began
        # Where one rank has a callback, all take part in making its argument.
        self._watched = any(ranks.gather(callback is not None))
        self._history: list[Record] = []
        self._latest: tuple[Problem, Iterate, Certificate] | None = None
        self._ticks, self._bound, self._next_certificate = 0, -math.inf, 0.0

    def report(self, problem: Problem, iterate: Iterate, certificate: Certificate) -> None:
        history, seconds = self._history, time.perf_counter() - self._began
        if history and history[-1].iteration == iterate.n_iter:
            history.pop()  # that iteration has been reported before
        gap = certificate.gap
        if certificate.bound is not None:
            # A report between checks may have found a bound that the solve itself does not use.
            self._bound = max(self._bound, certificate.bound)
            gap = max(certificate.objective - self._bound, 0.0)
        history.append(Record(iterate.n_iter, certificate.objective, gap, seconds))
        self._latest, self._ticks = (problem, iterate, certificate), 0
        if self._bar is not None:
            text = "" if gap is None else f", gap {gap:.1e}"
            self._bar.set_postfix_str(f"objective {certificate.objective:.6g}{text}", refresh=False)
            self._bar.update(iterate.n_iter - self._bar.n)
        if self._watched:
            so_far = self.solution()
            with self._ranks.together():
                if self._callback is not None:
                    self._callback(so_far)

    def report_progress(self, so_far: Callable[[], Iterate] | None) -> None:
        """See `Problem`. The clock never changes the iterates, nor where a solve stops."""
        self._ticks += 1
        if self._latest is None or self._ticks % max(REPORT_ITERATIONS, self._method.check_every):
            return
        problem, iterate, certificate = self._latest
        due = time.perf_counter() - self._began - self._history[-1].seconds >= REPORT_SECONDS
        renew = so_far is not None and time.process_time() >= self._next_certificate
        ranks = self._ranks if self._watched else problem.term.ranks
        if ranks.distributed:
            due, renew = ranks.first(iterate.bias.new_tensor([due, renew])).tolist()
        if not due:
            return
        if renew and so_far is not None:
            candidate, began = so_far(), time.process_time()
            # A copy, since a better bound found here would end the solve at another iterate.
            verdict = copy.copy(problem.certifier).certify(candidate)
            now = time.process_time()
            self._next_certificate = now + SOLVE_SHARE * (now - began) - 1
            if math.isfinite(verdict.objective):
                iterate, certificate = candidate, verdict
        self.report(problem, iterate, certificate)

    def solution(self) -> Solution:
        """What was last reported."""
        assert self._latest is not None
        return to_solution(*self._latest, self._regularizer, self._method.name, self._history)

    def close(self) -> None:
        """Let go of the problem, which points back here and would wait for the cycle collector."""
        self._latest = None
        if self._bar is not None:
            self._bar.close()


@contextmanager
def solve_counter(wanted: bool | None, title: str, total: int) -> Iterator[Callable[[], object]]:
    """A function that counts one of `total` solves as done."""
    if (bar := _bar(wanted, desc=title, total=total, unit="solve")) is None:
        yield lambda: None
    else:
        with bar:
            yield bar.update


def _bar(wanted: bool | None, **options: Any) -> tqdm | None:
    if wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()):
        return tqdm(leave=False, delay=0 if wanted else QUIET_SECONDS, **options)
    return None
