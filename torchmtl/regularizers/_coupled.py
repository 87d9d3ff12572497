"""The least total of several regularizers whose arguments are tied by linear equations.

Two quantities without a closed form are such problems: the value of a weight that may be split
into parts, and the dual norm of a sum.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from math import inf

import torch
from torch import Tensor

from torchmtl._warnings import ConvergenceWarning, warn
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace, unpenalised_part

MAX_STEPS = 20_000
DUAL_NORM_TOLERANCE = 1e-6


def cheapest_split(parts: Sequence[Regularizer], w: Tensor) -> tuple[Tensor, Tensor]:
    """The stacked parts that sum to `w` at the least total penalty, and a subgradient at `w`."""
    tolerance = _attainable(1e-9, w)

    def project(x: Tensor) -> Tensor:
        return x + (w - x.sum(0)) / len(parts)

    start = project(w.new_zeros(len(parts), *w.shape))
    for x, subgradients, error in _minimise(parts, project, start):  # noqa: B007
        if not error > tolerance:
            break
    else:
        _warn_short("The cheapest split into parts", error)
    # What is left over goes to the part that takes it most cheaply.
    rest = w - x.sum(0)
    extra = torch.stack([part(own + rest) - part(own) for part, own in zip(parts, x, strict=True)])
    x[extra.argmin()] += rest
    return x, subgradients.mean(0)


def dual_norm_of_sum(norms: Sequence[Regularizer], g: Tensor) -> Tensor:
    """An upper bound on the dual norm, which is `1 / min{R(p) : ⟨g, p⟩ = 1}`.

    Any p gives a lower bound, and any split of `g` among the norms an upper one.
    """
    spaces = [ask.unsigned_free_space([norm], g) for norm in norms]
    free = reduce(operator.and_, (ask.free_space(norm, g) for norm in norms))
    cone = ask.shared_cone(norms, g)
    g = g - unpenalised_part(free, cone, g)
    size = g.norm() if cone is None or (g > 0).any() else g.new_zeros(())
    if not 0 < size < inf:
        return size
    unit, tolerance = g / size, _attainable(DUAL_NORM_TOLERANCE, g)

    def project(x: Tensor) -> Tensor:
        mean = x.mean(0)
        return (mean + (1 - (mean * unit).sum()) * unit).expand_as(x)

    lower, upper = 0.0, inf
    for x, subgradients, _ in _minimise(norms, project, unit.expand(len(norms), *g.shape)):
        for p in x:
            if (value := sum(float(norm(p)) for norm in norms)) > 0:
                lower = max(lower, float((unit * p).sum()) / value)
        upper = min(upper, _largest_share(norms, spaces, lower * subgradients, unit))
        if upper <= lower * (1 + tolerance):
            break
    else:
        _warn_short("The dual norm of a sum", 1 - lower / upper)
    return upper * size


def _largest_share(
    norms: Sequence[Regularizer], spaces: Sequence[FreeSpace], shares: Tensor, g: Tensor
) -> float:
    """The largest dual norm among the shares, once they have been made to add up to `g`."""
    rest, largest = g - shares.sum(0), 0.0
    # The first to take the rest is the one to which it matters least.
    order = sorted(range(len(norms)), key=lambda index: _dual_norm(norms[index], rest))
    for index in order:
        passed = spaces[index].project(rest)
        largest = max(largest, _dual_norm(norms[index], shares[index] + rest - passed))
        rest = passed
    return largest


def _dual_norm(norm: Regularizer, g: Tensor) -> float:
    value = norm.dual_norm(g)
    return 0.0 if value is None else float(value)  # None is the constraint W ≥ 0.


def _minimise(
    terms: Sequence[Regularizer], project: Callable[[Tensor], Tensor], start: Tensor
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Minimise `Σ_i terms[i](x[i])` over an affine set, by restarted Halpern–Peaceman–Rachford.

    At each restart it yields `x`, each term's subgradient there, and the relative residual.
    """
    scale = float(start.norm())
    cost = sum(float(term(own)) for term, own in zip(terms, start, strict=True))
    step = scale**2 / cost if 0 < cost < inf else 1.0
    anchor = z = last_x = start
    last_y, run, first = torch.zeros_like(start), 0, inf
    for count in range(1, MAX_STEPS + 1):
        x = torch.stack([term.prox(own, step) for term, own in zip(terms, z, strict=True)])
        move = project(2 * x - z) - x
        residual, run = float(move.norm()), run + 1
        first = residual if run == 1 else first
        if residual > 0.2 * first and run < 10 + 0.2 * count and count < MAX_STEPS:
            z = torch.lerp(z + 2 * move, anchor, 1 / (run + 1))
            continue
        y = (z - x) / step
        yield x, y, residual / scale if scale else residual
        # The best step makes the two sides move equally far.
        moved_x, moved_y = float(torch.dist(x, last_x)), float(torch.dist(y, last_y))
        if moved_x > 0 and moved_y > 0:
            step *= min(max(moved_x / moved_y / step, 1 / 16), 16) ** 0.5
        anchor = z = x + move + step * y
        last_x, last_y, run = x, y, 0


def _attainable(tolerance: float, like: Tensor) -> float:
    return max(tolerance, 100 * torch.finfo(like.dtype).eps)


def _warn_short(what: str, error: float) -> None:
    warn(
        f"{what} has a relative error of up to {error:.1e} after {MAX_STEPS} steps. The result is "
        "an upper bound.",
        ConvergenceWarning,
    )
