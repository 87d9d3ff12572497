"""The one loop that runs every method. It owns the limits, the checks and the callbacks."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

from torch import Tensor

from torchmtl._numerics import full_float32, solving
from torchmtl._warnings import ConvergenceWarning, warn
from torchmtl.regularizers import LearnedSharing, Regularizer
from torchmtl.solvers._certificate import Certificate
from torchmtl.solvers._data_warnings import warn_about_constant_columns, warn_about_data
from torchmtl.solvers._method import Job, Method
from torchmtl.solvers._names import method_for, resolve_method
from torchmtl.solvers._objective import (
    DEFAULT_TOL,
    DataTerm,
    Iterate,
    Penalty,
    check_names,
)
from torchmtl.solvers._problem import Problem
from torchmtl.solvers._reporter import Reporter
from torchmtl.solvers._result import LinearModel, Solution, rounded
from torchmtl.solvers._sharing import learn_sharing
from torchmtl.solvers._start import starting_point

# Checks in a row at which only the rounding of the result stands in the way.
ROUNDING_PATIENCE = 5


def run(
    term: DataTerm,
    regularizer: Regularizer | None,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | LinearModel | Tensor | None = None,
    callback: Callable[[Solution], object] | None = None,
    progress: bool | None = None,
    data_warnings: bool = True,
    must_step: bool = False,
) -> Solution:
    """`solve`, on data that have been read.

    `must_step` is for an `init` that no prox has made, and which so lacks exact zeros or rank.
    """
    began = time.perf_counter()
    device = term.task_weights.device
    with solving(device), full_float32():
        with term.ranks.together():
            check_limits(tol, max_iter)
            if callback is not None and not callable(callback):
                raise TypeError(f"callback is {callback!r}; give a function of one Solution.")
            method = resolve_method(method)
            if isinstance(regularizer, LearnedSharing):
                limits = {"method": method, "tol": tol, "max_iter": max_iter, "progress": progress}
                return learn_sharing(term, regularizer, run, init=init, callback=callback, **limits)
            check_names(regularizer, term.dataset)
            penalty = Penalty.of(regularizer, term.zeros())
            start = starting_point(init, term, regularizer, penalty)
        term.ranks.check_same(
            "regularizer, method, tol, max_iter and kind of init",
            (regularizer, method, tol, max_iter, type(init)),
        )
        given, term = term, term.under(penalty)
        if term is not given:
            start = starting_point(init, term, regularizer, penalty)
        if tol is None:
            tol = DEFAULT_TOL[term.dataset.dtype]
        problem = Problem(term, penalty, tol)
        was_auto, method = method.name == "auto", method_for(method, problem)

        # A bare weight need not have exact zeros, and W = 0 is a fixed point of many proxes that
        # are not convex. Either gets one step at least.
        must_step = must_step or isinstance(init, Tensor) or not penalty.convex
        with closing(Reporter(regularizer, method, term.ranks, callback, progress, began)) as out:
            job = method.set_up(replace(problem, report_progress=out.report_progress), max_iter)
            problem, loop = job.problem, _Loop(job, method.check_every)
            if start is not None:
                bias = problem.term.null_fit.bias if isinstance(init, Tensor) else start.bias
                start = Iterate(term.ranks.first(start.parts), term.ranks.first(bias))
            for iterate, certificate in loop.checks(start, must_step):
                out.report(problem, iterate, certificate)
            result = out.solution()

        if data_warnings:
            warn_about_data(problem, iterate)
            warn_about_constant_columns(term, iterate)
        if not result.converged:
            warn(
                _stopped_short(problem, certificate, method, loop.reason, was_auto),
                ConvergenceWarning,
            )
        return result


class _Loop:
    """Runs a method, and picks out the iterates to check. The last one is the result."""

    def __init__(self, job: Job, check_every: int) -> None:
        self._problem, self._max_iter, self._steps = job
        self._check_every = check_every
        self.reason = f"it reached max_iter={job.max_iter}. Raise max_iter or tol"

    def checks(
        self, start: Iterate | None, must_step: bool
    ) -> Iterator[tuple[Iterate, Certificate]]:
        problem = self._problem
        if start is None or not math.isfinite(problem.certify(start).objective):
            start = problem.origin()

        sound, held_back = start, 0
        for iterate, is_last in self._due(start):
            certificate = problem.certify(iterate)
            if math.isfinite(certificate.objective):
                sound = iterate
            else:
                self.reason = "its iterates diverged. Use a smaller step"
                iterate, is_last = replace(sound, n_iter=iterate.n_iter), True
            solved = problem.shortfall(certificate) <= 1 and not (must_step and iterate is start)
            if solved and certificate.objective >= problem.term.null_fit.loss:
                iterate = _zero_if_no_worse(problem, iterate)
            if solved or is_last:
                iterate, certificate = rounded(problem, iterate)
                is_last = is_last or problem.shortfall(certificate) <= 1
                held_back += 1
                if held_back == ROUNDING_PATIENCE or (is_last and solved):
                    self.reason = (
                        "rounding to float32 loses the rest. Use float64, or centre X and y"
                    )
                    is_last = True
            yield iterate, certificate
            if is_last:
                return

    def _due(self, start: Iterate) -> Iterator[tuple[Iterate, bool]]:
        """The iterates to check, each with whether no other will follow."""
        yield start, self._max_iter == 0
        steps = self._steps(start)
        iterate, checked = start, 0
        while True:
            try:
                iterate = next(steps)
            except StopIteration as end:
                self.reason = end.value
                yield iterate, True
                return
            is_last = iterate.n_iter >= self._max_iter
            if is_last or iterate.n_iter - checked >= self._check_every:
                checked = iterate.n_iter
                yield iterate, is_last


def _zero_if_no_worse(problem: Problem, iterate: Iterate) -> Iterate:
    """Where W = 0 is the answer but took iterations to certify, give it exactly."""
    certificate = problem.certify(iterate)
    if certificate.gap is None or iterate.n_iter == 0:
        return iterate
    origin = replace(problem.origin(), n_iter=iterate.n_iter)
    return origin if problem.certify(origin).objective <= certificate.objective else iterate


def check_limits(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number, 0 or more, but it is {tol!r}.")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be an integer, 0 or more, but it is {max_iter!r}.")


def _stopped_short(
    problem: Problem, certificate: Certificate, method: Method, reason: str, was_auto: bool
) -> str:
    if certificate.gap is None:
        reached = f"a residual of {certificate.residual:.2e}, above tol={problem.tol:.2e}"
    else:
        reached = f"a gap of {certificate.gap:.2e}, above the {problem.threshold:.2e} asked for"
    other = "" if was_auto else ", or try method='auto'"
    return f"Method {method.name!r} stopped at {reached}: {reason}{other}."
