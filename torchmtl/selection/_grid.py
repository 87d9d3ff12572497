"""The regularizers of a path: the user's list, or a range that suits the data."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from torchmtl._numerics import solving
from torchmtl.prox import whole_number
from torchmtl.regularizers import Ball, Constraint, Regularizer, Sum, ask
from torchmtl.selection._max_strength import max_multiple, norm_at_zero
from torchmtl.solvers import DataTerm

# A smooth penalty never gives W = 0. Its grid starts at this many times the loss's curvature.
CURVATURE_RATIO = 30.0
# The default `min_ratio`. With more features than rows, weak norms only interpolate.
NORM_RATIO, WIDE_NORM_RATIO, SMOOTH_RATIO = 1e-3, 1e-2, 1e-7
# A grid is built before the first solve, so a mistaken size must not fill the memory.
MOST_STRENGTHS = 100_000


@dataclass(frozen=True)
class Grid:
    """Regularizers, each with the number that tells it from the others; None for a user's list."""

    regularizers: tuple[Regularizer, ...]
    strengths: tuple[float, ...] | None

    def is_edge(self, index: int) -> bool:
        """Whether a number that varies over the grid has an extreme value, other than 0, there."""
        if self.strengths is not None:
            return len(self.strengths) > 1 and index in (0, len(self.strengths) - 1)
        own = dict(_numbers(self.regularizers[index]))
        alike = [
            numbers
            for numbers in (dict(_numbers(other)) for other in self.regularizers)
            if numbers.keys() == own.keys()
        ]
        ranges = {key: {numbers[key] for numbers in alike} for key in own}
        return any(
            len(values) > 1 and own[key] != 0 and own[key] in (min(values), max(values))
            for key, values in ranges.items()
        )


def make_grid(
    term: DataTerm,
    regularizer: Regularizer | Iterable[Regularizer],
    n_strengths: int,
    min_ratio: float | None,
    options: Mapping[str, Any],
    vary: str = "strength",
) -> Grid:
    """See `path`."""
    if whole_number(n_strengths, "n_strengths", 1) > MOST_STRENGTHS:
        raise ValueError(f"n_strengths is {n_strengths}; give at most {MOST_STRENGTHS}.")
    if vary not in ("strength", "limit"):
        raise ValueError(f"vary is {vary!r}; give 'strength' or 'limit'.")
    if min_ratio is not None and not (isinstance(min_ratio, Real) and 0 < min_ratio < 1):
        raise ValueError(f"min_ratio is {min_ratio!r}; give a number between 0 and 1.")
    limits = ask.limits(regularizer) if isinstance(regularizer, Regularizer) else ()
    if vary == "limit" and not limits:
        raise ValueError(
            f"vary='limit' needs one regularizer with MaxFeatures or MaxRank, not {regularizer!r}."
        )
    if not isinstance(regularizer, Regularizer):
        return Grid(_read_list(regularizer), None)
    members = regularizer.terms if isinstance(regularizer, Sum) else [regularizer]
    if vary == "limit" or (limits and all(isinstance(each, Constraint) for each in members)):
        limit = min(limits, key=lambda each: ["features", "per_output", "rank"].index(each.of))
        most = min(term.zeros().shape) if limit.of == "rank" else term.design.n_features
        sizes = tuple(range(min(limit.size, most) + 1))
        return Grid(tuple(ask.with_limit(regularizer, limit, size) for size in sizes), sizes)
    if isinstance(regularizer, Ball):
        radii = _falling(float(regularizer.radius), min_ratio or WIDE_NORM_RATIO, n_strengths)[::-1]
        return Grid(tuple(map(type(regularizer), radii)), radii)

    with solving(term.task_weights.device):
        if (norm := norm_at_zero(regularizer, term.zeros())) is None:
            top, ratio = _top_multiple(term, regularizer, options), SMOOTH_RATIO
        else:
            top = max_multiple(term, norm, options)
            n_rows = term.n_scores / term.design.n_outputs
            ratio = NORM_RATIO if n_rows > term.design.n_features else WIDE_NORM_RATIO
    # Where no feature helps at all, every strength gives the same model.
    multiples = _falling(top or 1.0, min_ratio or ratio, n_strengths)
    return Grid(tuple(ask.at_strength(regularizer, each) for each in multiples), multiples)


def _read_list(given: Any) -> tuple[Regularizer, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else (given,)
    if not listed:
        raise ValueError("regularizer is an empty list; give at least one.")
    for each in listed:
        if not isinstance(each, Regularizer):
            raise TypeError(
                f"regularizer holds {each!r}; give one such as L21(1.0), or a list of them."
            )
    return listed


def _falling(top: float, ratio: float, count: int) -> tuple[float, ...]:
    return tuple(top * ratio ** (step / max(count - 1, 1)) for step in range(count))


def _top_multiple(term: DataTerm, regularizer: Regularizer, options: Mapping[str, Any]) -> float:
    """A multiple at which the penalty all but removes the weight's steepest direction."""
    like, bias = term.zeros(), term.null_fit.bias
    tops = []
    for part in ask.parts(regularizer).values() or [regularizer]:
        if (norm := norm_at_zero(part, like)) is not None:
            tops.append(max_multiple(term, norm, options))
            continue
        terms = part.terms if isinstance(part, Sum) else [part]
        smooth = Sum([each for each in terms if not isinstance(each, Constraint)])
        if ask.terms(smooth):
            neg_gradient = term.neg_gradient(like, bias)
            neg_gradient = neg_gradient - ask.free_space(smooth, like).project(neg_gradient)
            tops.append(CURVATURE_RATIO * _curvature_ratio(term, neg_gradient, smooth))
    if not tops or not all(map(math.isfinite, tops)):
        raise ValueError(
            f"The multiples of {regularizer!r} make no grid; give a list of regularizers."
        )
    return max(tops)


def _curvature_ratio(term: DataTerm, direction: Tensor, penalty: Regularizer) -> float:
    """The loss's curvature over the penalty's, along a direction from W = 0."""
    null = term.null_fit
    if not direction.any() or null.scale == 0:
        return 0.0
    derivatives = term.null_derivative_squares()
    change = term.summed(lambda loss, z: loss.squares(z), direction, null.bias * 0)
    # A parabola with these derivatives that falls by `null.scale` has this curvature.
    hessian_weights = derivatives / (2 * null.scale) * change
    return float(term.ranks.first(hessian_weights / (2 * penalty(direction))))


def _numbers(value: Any, place: str = "") -> Iterator[tuple[str, float]]:
    """Every number among a regularizer's arguments, with its place."""
    if isinstance(value, Regularizer):
        yield from _numbers(ask.arguments(value), f"{place}.{type(value).__name__}")
    elif isinstance(value, Mapping | Sequence) and not isinstance(value, str):
        for key, each in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _numbers(each, f"{place}.{key}")
    elif isinstance(value, Tensor):
        yield place, float(value.detach().sum())
    elif isinstance(value, Real) and not isinstance(value, bool):
        yield place, float(value)
