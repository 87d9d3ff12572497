"""The problem that a method is given."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmtl.solvers._certificate import Certificate, Certifier
from torchmtl.solvers._objective import DataTerm, Iterate, Penalty

LOGGER = logging.getLogger("torchmtl")

ProgressReport = Callable[[Callable[[], Iterate] | None], None]


@dataclass(frozen=True)
class Problem:
    """Minimise `term + penalty` to the relative tolerance `tol`.

    Attributes:
        report_progress: An inner loop calls it at every iteration, with a function that builds the
            point so far. About once a second that point goes to the history, bar and callback.
        in_blocks: Whether the rows are taken in blocks, so that no certificate holds the scores.
        projects_duals: Whether a certificate may still hold them, to make its dual point feasible.
        stages: What has run so far, for `Solution.plan`. Copies and restrictions share the list.
    """

    term: DataTerm
    penalty: Penalty
    tol: float
    report_progress: ProgressReport = lambda so_far: None
    in_blocks: bool = False
    projects_duals: bool = True
    stages: list[str] = field(default_factory=list)

    def record(self, stage: str, reason: str = "") -> None:
        """Add a stage to `Solution.plan`, unless it is there, and log it with its reason."""
        if stage not in self.stages:
            self.stages.append(stage)
        LOGGER.debug("%s%s", stage, reason and f": {reason}")

    @property
    def precision(self) -> str:
        """The name of the dtype in which the term computes."""
        return str(self.term.task_weights.dtype).removeprefix("torch.")

    @property
    def threshold(self) -> float:
        """The gap that counts as solved: `tol` of the loss at W = 0, and little of any task's."""
        return self.term.null_fit.threshold(self.tol)

    @cached_property
    def working_dtype(self) -> torch.dtype:
        """That of X, unless a user's class has wider constants."""
        term, dtype, widest = self.term, self.term.dataset.dtype, self.term.task_weights.dtype
        if dtype == widest or not term.summary.computes_in(dtype):
            return widest
        return dtype if self.penalty.computes_in(term.zeros().to(dtype)) else widest

    @cached_property
    def certifier(self) -> Certifier:
        dtype = self.working_dtype if self.in_blocks else None
        return Certifier(self.term, self.penalty, self.threshold, dtype, self.projects_duals)

    def certify(self, iterate: Iterate) -> Certificate:
        """The iterate's objective and distance from the optimum. Asking again costs nothing."""
        return self.certifier.certify(iterate)

    def shortfall(self, certificate: Certificate) -> float:
        """The gap, or else the residual, over the value at which it counts as solved."""
        if certificate.gap is None:
            return certificate.residual / max(self.tol, 1e-300)
        # Rounding moves each weight in proportion, so what it adds harms no small task.
        own = (certificate.gap - certificate.rounding) / max(self.threshold, 1e-300)
        joint = certificate.gap / max(self.term.null_fit.joint_threshold(self.tol), 1e-300)
        return max(own, joint)

    def distances(self, certificate: Certificate) -> tuple[float, float]:
        """The distance from the optimum and the distance asked for, in the objective's units."""
        if certificate.gap is not None:
            return certificate.gap, self.threshold
        unit = self.term.null_fit.unit
        return certificate.residual**2 * unit, self.tol**2 * unit

    def origin(self) -> Iterate:
        """W = 0 with the best bias."""
        term, bias = self.term, self.term.null_fit.bias
        parts = term.zeros().expand(len(self.penalty.groups), -1, -1)
        return Iterate(parts, bias, scores=term.design.constant_scores(bias))

    def restrict(self, features: Tensor) -> Problem | None:
        """The problem on some features, the other columns being 0."""
        penalty = self.penalty.restrict(features)
        if penalty is None:
            return None
        outer, n_features = self.report_progress, self.term.design.n_features

        def report_progress(so_far: Callable[[], Iterate] | None) -> None:
            outer(None if so_far is None else lambda: so_far().expand(features, n_features))

        return replace(
            self,
            term=self.term.restrict(features),
            penalty=penalty,
            report_progress=report_progress,
        )

    def inner(self, term: DataTerm, penalty: Penalty, share: float) -> Problem:
        """A problem within one iteration on this one, to a share of its tolerance.

        Its iterates are not this problem's, so it repeats the last report, and its stages are only
        logged.
        """
        outer = self.report_progress
        return Problem(term, penalty, share * self.tol, lambda so_far: outer(None))
