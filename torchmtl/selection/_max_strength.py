"""The multiple of a regularizer from which on the weight is zero."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmtl._numerics import solving
from torchmtl._warnings import ConvergenceWarning, DataWarning, warn
from torchmtl.regularizers import Decomposed, Regularizer, Sum, ask
from torchmtl.selection._options import read_problem
from torchmtl.solvers import DEFAULT_TOL, DataTerm, Penalty, Problem, Solution, run, starting_point

MOST_SOLVES = 40
# A fit of the unpenalised directions alone is made at this many times the first estimate.
FAR_ABOVE = 1e3


def max_strength(X: Any, y: Any, regularizer: Regularizer, **options: Any) -> float:
    """The smallest m for which the solution under `m * regularizer` is W = 0.

    That is the dual norm of the loss's gradient at W = 0 with the best bias. Features of strength 0
    are fitted first, and stay in the solution. Under the hinge loss the gradient is not unique, and
    a few solves find m to about the square root of `tol`.

    Args:
        X: As in `solve`.
        y: As in `solve`.
        regularizer: One with a kink at 0, such as a norm, alone or beside a `Ridge`.
        **options: The keywords of `solve`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X, Y = torch.eye(2), torch.tensor([[6.0, 8.0], [1.0, 0.0]])
        >>> mtl.max_strength(X, Y, mtl.L21(1.0), bias=False)
        5.0
    """
    term, options = read_problem(X, y, options)
    with solving(term.task_weights.device):
        if (norm := norm_at_zero(regularizer, term.zeros())) is None:
            raise ValueError(
                f"No multiple of {regularizer!r} is known to make the weight zero. Give a "
                "regularizer with a kink at 0, such as L21; path also finds a grid for the others."
            )
        return max_multiple(term, norm, options)


def norm_at_zero(regularizer: Regularizer, like: Tensor) -> Regularizer | None:
    """The norm that the regularizer equals to first order at 0; None if there is none."""
    groups = [Sum(ask.kinks(group, like)) for group in Penalty.of(regularizer, like).groups]
    if not all(group.terms for group in groups):
        return None
    names = list(ask.parts(regularizer))
    return Decomposed(dict(zip(names, groups, strict=True))) if names else groups[0]


def max_multiple(term: DataTerm, norm: Regularizer, options: Mapping[str, Any]) -> float:
    """`max_strength` of a norm, on data that have been read."""
    tol = options.get("tol") or DEFAULT_TOL[term.dataset.dtype]
    limits: dict[str, Any] = {"tol": tol, "max_iter": options.get("max_iter")}
    problem = Problem(term, Penalty.of(norm, term.zeros()), tol)

    def solve(multiple: float, init: Solution | None = None) -> Solution:
        return run(term, multiple * norm, init=init, progress=False, data_warnings=False, **limits)

    def dual_norm(neg_gradient: Tensor) -> float:
        size = norm.dual_norm(neg_gradient)
        assert size is not None
        return float(term.ranks.first(size))

    multiple = dual_norm(term.neg_gradient(term.zeros(), term.null_fit.bias))
    least_loss = term.null_fit.loss
    if problem.certifier.has_flat_directions and multiple > 0:
        free = solve(FAR_ABOVE * multiple)
        start = starting_point(free, term, norm, problem.penalty)
        assert start is not None
        # The certificate's gradient has had one more Newton step in the unpenalised directions.
        multiple = dual_norm(problem.certify(start).neg_gradient) or multiple
        least_loss = free.objective
    if multiple == 0 or all(b.loss.smooth or b.loss.of_residual_norm for b in term.summary.blocks):
        return multiple

    # m is the largest fall of the loss for each unit of the norm: Dinkelbach's method finds it.
    fit, from_below = None, False
    for _ in range(MOST_SOLVES):
        fit = solve(multiple, fit)
        gain = least_loss - fit.objective
        if gain > 2 * problem.threshold:
            weight: Any = fit.parts or fit.weight
            multiple, from_below = multiple + gain / float(norm(weight)), True
        elif from_below:
            # At m itself, a whole ray of weights is as good as 0.
            return multiple * (1 + tol**0.5)
        elif (multiple := multiple / 4) * float(norm(term.zeros() + 1)) < problem.threshold:
            return 0.0
    warn(f"max_strength was still changing after {MOST_SOLVES} solves.", ConvergenceWarning)
    return multiple


def warn_no_feature(term: DataTerm, regularizer: Regularizer | None) -> None:
    """Say that the weight is zero on these data, and below which strength it would not be."""
    with solving(term.task_weights.device):
        norm = None if regularizer is None else norm_at_zero(regularizer, term.zeros())
        multiple = 0.0 if norm is None else max_multiple(term, norm, {})
    advice = "No feature lowers the loss by more than the tolerance; check the data."
    if regularizer is not None and multiple > 0:
        strength = (ask.arguments(regularizer) or {}).get("strength")
        largest = f"{multiple:.3g} times this one"
        if isinstance(strength, int | float):
            largest = f"{multiple * strength:.3g}"
        advice = f"The largest useful strength is {largest}; try a tenth of that."
    warn(
        f"The fit under {regularizer!r} kept no feature, so it predicts a constant. {advice}",
        DataWarning,
    )
