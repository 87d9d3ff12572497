"""FISTA, ISTA and SpaRSA: three rules for proximal gradient steps, on the problem as it stands."""

import itertools
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from torch import Tensor

from torchmtl._algorithms import ProximalGradient, Scheme
from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._papers._iterative import NEEDS_CONVEXITY, Due, Iterates, IterativeMethod
from torchmtl.solvers._papers._options import choice, count, number
from torchmtl.solvers._papers._scales import typical_curvature
from torchmtl.solvers._primal import Primal
from torchmtl.solvers._problem import Problem

# Power iteration falls a little short of the eigenvalue, and steps stay stable up to 4/3 of 1/L.
POWER_STEPS = 50
SAFETY = 1.02


@dataclass(frozen=True, kw_only=True)
class LineSearch(IterativeMethod):
    """A method that takes proximal gradient steps."""

    growth: float = number(2.0, above=1)

    @property
    @abstractmethod
    def _scheme(self) -> Scheme: ...


@dataclass(frozen=True, kw_only=True)
class Accelerated(LineSearch):
    """The options of every form of FISTA."""

    decay: float = number(0.95, at_most=1)
    restart: bool = True

    @property
    def _scheme(self) -> Scheme:
        return Scheme(
            momentum="nesterov", restart=self.restart, growth=self.growth, decay=self.decay
        )


@dataclass(frozen=True, kw_only=True)
class BarzilaiBorwein(LineSearch):
    """The options of every form of SpaRSA."""

    window: int = count(10)

    @property
    def _scheme(self) -> Scheme:
        return Scheme(step="bb", growth=self.growth, window=self.window)


@dataclass(frozen=True, kw_only=True)
class OnPrimal(LineSearch):
    """A line search on the weight."""

    sweeps: int = count(3)

    def _objection(self, problem: Problem) -> str | None:
        if problem.penalty.convex:
            return None
        if self._scheme.momentum:
            return NEEDS_CONVEXITY
        for group in problem.penalty.groups:
            if len(group) > 1 and not all(term.convex for term in group):
                return "needs a closed-form prox where the regularizer is not convex"
        return None


@dataclass(frozen=True, kw_only=True)
class _Plain(OnPrimal):
    """A line search on the weight, with the loss's own derivatives."""

    lipschitz: float | None = number(None)

    def _takes_subgradients(self) -> bool:
        return False

    def _objection(self, problem: Problem) -> str | None:
        if not (problem.term.loss.smooth or self._takes_subgradients()):
            return "needs a smooth loss"
        needs_bound = self._scheme.step == "lipschitz" and self.lipschitz is None
        if needs_bound and _loss_curvature(problem) is None:
            return (
                "with step='lipschitz' needs a loss whose curvature is bounded, "
                "or the constant as lipschitz="
            )
        return super()._objection(problem)

    def _iterate(self, problem: Problem, start: Iterate, due: Due) -> Iterates:
        primal = Primal(problem.term, problem.penalty, self.sweeps)
        lipschitz = self._first_lipschitz(problem, primal)
        descent = ProximalGradient(primal, primal.point(start), lipschitz, self._scheme)
        for n_iter in itertools.count(1):
            descent.advance()
            if due(n_iter):
                yield primal.iterate(descent.point, n_iter)

    def _first_lipschitz(self, problem: Problem, primal: Primal) -> Tensor:
        if self.lipschitz is not None:
            return problem.term.task_weights.new_tensor(self.lipschitz)
        if self._scheme.step == "lipschitz" and (bound := _loss_curvature(problem)):
            return primal.top_eigenvalue(POWER_STEPS) * (SAFETY * bound)
        return primal.top_eigenvalue() * typical_curvature(problem.term)


def _loss_curvature(problem: Problem) -> float | None:
    bounds = [block.loss.max_curvature for block in problem.term.loss.blocks]
    return max(filter(None, bounds)) if all(bounds) else None


@dataclass(frozen=True, kw_only=True)
class FISTA(Accelerated, _Plain):
    """W ← prox(V − ∇f(V)/L, 1/L) at a point V ahead of the last two iterates; named `"fista"`.

    It takes a smooth loss and a convex regularizer. `restart=False, decay=1` is the algorithm of
    Beck and Teboulle, as the multi-task papers print it.

    Args:
        step: How L is found. `"backtracking"` raises it until the loss lies below its quadratic
            model. `"lipschitz"` fixes it at the gradient's Lipschitz constant. `"bb"` takes the
            curvature of the last secant, and drops a step that raises the objective above its
            last ten values.
        lipschitz: The first L, which `step="lipschitz"` keeps. None estimates it from X.
        growth: L's factor after a trial step that failed. Such a trial counts as an iteration.
        decay: L's factor after a backtracking step that succeeded.
        restart: Whether to drop the momentum when it points uphill.
        sweeps: For a sum with no closed-form prox, the rounds of dual alternation in each prox.
        allow_kinks: Take a subgradient where the loss has a kink. Nothing guarantees convergence.
        weight_change: End once the weight's relative change in one iteration is this small.
        objective_change: End once the objective's relative range over the last `look_ahead`
            iterations is this small. Neither rule sets `converged`.
        look_ahead: See `objective_change`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> method = mtl.solvers.FISTA(step="bb")
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1), method=method).converged
        True
    """

    step: Literal["backtracking", "lipschitz", "bb"] = choice(
        "backtracking", ("backtracking", "lipschitz", "bb")
    )
    allow_kinks: bool = False

    name: ClassVar[str] = "fista"

    def _takes_subgradients(self) -> bool:
        return self.allow_kinks

    @property
    def _scheme(self) -> Scheme:
        return replace(super()._scheme, step=self.step)


@dataclass(frozen=True, kw_only=True)
class ISTA(_Plain):
    """W ← prox(W − ∇f(W)/L, 1/L), the proximal gradient method; named `"ista"`.

    It takes a smooth loss. The objective never rises, also where the regularizer is not convex.

    Args:
        step: `"backtracking"` or `"lipschitz"`. This, `lipschitz`, `growth`, `decay`, `sweeps` and
            the stopping rules are as in `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> method = mtl.solvers.ISTA(step="lipschitz")
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1), method=method).converged
        True
    """

    step: Literal["backtracking", "lipschitz"] = choice(
        "backtracking", ("backtracking", "lipschitz")
    )
    decay: float = number(0.95, at_most=1)

    name: ClassVar[str] = "ista"

    @property
    def _scheme(self) -> Scheme:
        return Scheme(step=self.step, growth=self.growth, decay=self.decay)


@dataclass(frozen=True, kw_only=True)
class SpaRSA(BarzilaiBorwein, _Plain):
    """Proximal gradient steps with L = ⟨ΔW, Δ∇f⟩ / ‖ΔW‖² from the last step; named `"sparsa"`.

    It takes a smooth loss, and a regularizer that need not be convex.

    Args:
        window: A step must bring the objective below the highest of this many last values. With 1
            it never rises. `lipschitz`, `growth`, `sweeps` and the stopping rules are as in
            `FISTA`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> method = mtl.solvers.SpaRSA(window=5)
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1), method=method).converged
        True
    """

    name: ClassVar[str] = "sparsa"
