"""Gradient steps on a smoothed loss, with less and less smoothing as the run goes on."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl.solvers._algorithms import ProximalGradient, Scheme
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._gradient import Accelerated, BarzilaiBorwein, OnPrimal
from torchmtl.solvers._papers._iterative import Run
from torchmtl.solvers._papers._options import check_number
from torchmtl.solvers._papers._scales import null_derivatives_squared, typical_curvature
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem

FIRST_SMOOTHING = 0.1
# μ shrinks once it causes this share of the error. A fixed μ ends the run at the second.
SHRINK_AT = 0.5
END_AT = 0.999


@dataclass(frozen=True, kw_only=True)
class _Smoothed(OnPrimal):
    smoothing: float | None = None
    shrink: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("smoothing", self.smoothing, optional=True)
        check_number("shrink", self.shrink, at_most=1)

    def _run(self, problem: Problem, start: Iterate) -> Run:
        return _Continuation(self, self._scheme, problem, start)


class _Continuation(Run):
    """Descends on the Moreau envelope min_p loss(p) + ‖z − p‖²/2μ, in the labels' metric."""

    def __init__(self, method: _Smoothed, scheme: Scheme, problem: Problem, start: Iterate) -> None:
        self._scheme = scheme
        self._method, self._problem, self._term = method, problem, problem.term
        self._mu = method.smoothing or FIRST_SMOOTHING / typical_curvature(problem.term)
        # The derivatives are differences over μ, so rounding takes over below this.
        self._least_mu = self._mu * torch.finfo(start.bias.dtype).eps ** 0.7
        self._null_derivatives = null_derivatives_squared(problem.term)
        self._primal = primal = Primal(problem.term, problem.penalty, method.sweeps)
        primal.smooth = self._envelope
        lipschitz = primal.top_eigenvalue() / self._mu
        self._descent = ProximalGradient(primal, primal.point(start), lipschitz, scheme)

    def advance(self) -> None:
        self._descent.advance()

    def iterate(self, n_iter: int) -> Iterate:
        return self._primal.iterate(self._descent.point, n_iter)

    def review(self, iterate: Iterate) -> str | None:
        share, shrink = self._share_of_error(iterate), self._method.shrink
        if shrink == 1 or self._mu < self._least_mu:
            if share < END_AT:
                return None
            if shrink == 1:
                return "the smoothing causes what is left. Lower smoothing, or set shrink below 1"
            return "rounding errors allow no less smoothing. Raise tol"
        if share > SHRINK_AT:
            self._mu *= shrink
            point, lipschitz = self._descent.point, self._descent.lipschitz / shrink
            point = self._primal.at(point.x, point.image)
            self._descent = ProximalGradient(self._primal, point, lipschitz, self._scheme)
        return None

    def _envelope(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        term, mu = self._term, self._mu
        nearest = term.loss.prox(scores, scores.new_full((), mu))
        derivatives = (scores - nearest) / mu
        value = term.loss.value(nearest) + term.inner(derivatives, derivatives) * (mu / 2)
        return value, derivatives

    def _share_of_error(self, iterate: Iterate) -> float:
        """How much of the gap, or of the residual, comes from the smoothing."""
        term, certificate = self._term, self._problem.certify(iterate)
        assert iterate.derivatives is not None
        scores, derivatives = certificate.scores, term.loss.clip(iterate.derivatives)
        assert scores is not None
        if certificate.gap is None:
            off = scores - term.loss.prox(scores + derivatives, scores.new_ones(()))
            own, whole = term.inner(off, off), certificate.residual**2 * self._null_derivatives
        else:
            conjugate = term.loss.conjugate(derivatives)
            assert conjugate is not None
            own = term.loss.value(scores) + conjugate - term.inner(derivatives, scores)
            whole = certificate.gap
        return float(term.ranks.first(own)) / whole if whole > 0 else 0.0


@dataclass(frozen=True, kw_only=True)
class SmoothedFISTA(Accelerated, _Smoothed):
    """FISTA on min_p loss(p) + ‖z − p‖²/2μ in place of loss(z); named `"smoothed_fista"`.

    It is meant for the calibrated and the hinge loss. The gap is that of the true problem. With a
    fixed μ it is the P-SFISTA of Gong, Zhou, Fan and Ye.

    Args:
        smoothing: The first μ. None takes it from the loss at W = 0.
        shrink: μ's factor at a check where the smoothing causes most of the gap; 1 keeps μ fixed.
            `growth`, `decay`, `restart`, `sweeps` and the stopping rules are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X, method = torch.eye(3), mtl.solvers.SmoothedFISTA(smoothing=0.5)
        >>> mtl.solve(X, X, mtl.L21(0.1), loss="hinge", method=method).converged
        True
    """

    name: ClassVar[str] = "smoothed_fista"


@dataclass(frozen=True, kw_only=True)
class SmoothedSpaRSA(BarzilaiBorwein, _Smoothed):
    """SpaRSA on min_p loss(p) + ‖z − p‖²/2μ in place of loss(z); named `"smoothed_sparsa"`.

    With a fixed μ it is the P-SPG of Gong, Zhou, Fan and Ye. `smoothing` and `shrink` are as in
    `SmoothedFISTA`; `window`, `growth`, `sweeps` and the stopping rules as in `SpaRSA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X, method = torch.eye(3), mtl.solvers.SmoothedSpaRSA(shrink=0.5)
        >>> mtl.solve(X, X, mtl.L21(0.1), loss="calibrated", method=method).converged
        True
    """

    name: ClassVar[str] = "smoothed_sparsa"
