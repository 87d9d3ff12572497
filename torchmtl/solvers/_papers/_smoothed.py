"""Gradient steps on a smoothed loss, with less and less smoothing as the run goes on."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchmtl._algorithms import ProximalGradient
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._papers._gradient import Accelerated, BarzilaiBorwein, OnPrimal
from torchmtl.solvers._papers._iterative import Due, Iterates
from torchmtl.solvers._papers._options import number
from torchmtl.solvers._papers._scales import typical_curvature
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem

# The first μ, as a share of the inverse of the loss's typical curvature.
FIRST_SMOOTHING = 0.1
# μ shrinks once it causes the first share of the error. A fixed μ ends the run at the second.
SHRINK_AT, END_AT = 0.5, 0.999


@dataclass(frozen=True, kw_only=True)
class _Smoothed(OnPrimal):
    smoothing: float | None = number(None)
    shrink: float = number(0.25, at_most=1)

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        term, primal = problem.term, Primal(problem.term, problem.penalty, self.sweeps)
        mu = self.smoothing or FIRST_SMOOTHING / typical_curvature(term)
        # The derivatives are differences over μ, so rounding takes over below this.
        least_mu = mu * torch.finfo(start.bias.dtype).eps ** 0.7
        primal.smooth = partial(_moreau_envelope, term, mu)
        lipschitz = primal.top_eigenvalue() / mu
        descent = ProximalGradient(primal, primal.point(start), lipschitz, self._scheme)
        for n_iter in itertools.count(1):
            descent.advance()
            if due(n_iter):
                yield (iterate := primal.iterate(descent.point, n_iter))
            if not self._is_check(n_iter):
                continue
            share = _smoothing_share(problem, iterate)
            if share >= END_AT and self.shrink == 1:
                return "the smoothing causes what is left. Lower smoothing, or set shrink below 1"
            if share >= END_AT and mu < least_mu:
                return "rounding errors allow no less smoothing. Raise tol"
            if share > SHRINK_AT and self.shrink < 1 and mu >= least_mu:
                mu, lipschitz = mu * self.shrink, descent.lipschitz / self.shrink
                primal.smooth = partial(_moreau_envelope, term, mu)
                point = primal.at(descent.point.x, descent.point.image)
                descent = ProximalGradient(primal, point, lipschitz, self._scheme)


def _moreau_envelope(term: DataTerm, mu: float, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the derivatives of min_p loss(p) + ‖z − p‖²/2μ, in the labels' metric."""
    nearest = term.loss.prox(scores, scores.new_full((), mu))
    derivatives = (scores - nearest) / mu
    return term.loss.value(nearest) + term.inner(derivatives, derivatives) * (mu / 2), derivatives


def _smoothing_share(problem: Problem, iterate: Iterate) -> float:
    """How much of the gap, or of the residual, comes from the smoothing."""
    term, certificate = problem.term, problem.certify(iterate)
    assert iterate.derivatives is not None
    scores, derivatives = certificate.scores, term.loss.clip(iterate.derivatives)
    assert scores is not None
    if certificate.gap is None:
        off = scores - term.loss.prox(scores + derivatives, scores.new_ones(()))
        own, whole = term.inner(off, off) / term.null_derivative_squares(), certificate.residual**2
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
