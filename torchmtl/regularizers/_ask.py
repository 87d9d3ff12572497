"""Questions to any regularizer. Its ability answers if it has one, and else a safe default."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchmtl._opting import able, is_builtin
from torchmtl._storable import Storable
from torchmtl.prox import Amount, EntryProx
from torchmtl.regularizers._abilities import (
    Composes,
    HasBounds,
    HasDomain,
    HasFreeSpace,
    Limit,
    Prepares,
    SelectsFeatures,
    StepsPerFeature,
    Structure,
)
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace


class HasShortcut:
    """A built-in prox without its checks. A subclass never gets it: its own prox must run."""

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError

    def entry_prox(self) -> EntryProx | None:
        return None

    def column_norms(self) -> tuple[Amount, Amount] | None:
        return None

    def row_dual_norms(self, g: Tensor) -> Tensor | None:
        return None


def parts(regularizer: Regularizer) -> Mapping[str, Regularizer]:
    """The regularizer of each named part of the weight; empty for an undivided weight."""
    own = able(regularizer, Composes)
    return {} if own is None else own.named_parts()


def terms(regularizer: Regularizer) -> tuple[Regularizer, ...]:
    """The fewest regularizers with closed-form proxes that sum to this one.

    Those that are identically 0 are left out, and one that gives exact zeros comes last. The
    questions about steps, features and bounds are for these terms only.
    """
    own = able(regularizer, Composes)
    found = None if own is None else own.closed_terms()
    return (regularizer,) if found is None else found


def precedence(term: Regularizer) -> int:
    own = able(term, Composes)
    return 1 if own is None else own.precedence()


def structure(regularizer: Regularizer) -> frozenset[Structure]:
    """What its proxes make exact, also in a sum or on a part."""
    members = parts(regularizer).values()
    if members:
        return frozenset().union(*map(structure, members))
    owns = (able(term, Composes) for term in terms(regularizer))
    return frozenset().union(*(own.structure() for own in owns if own is not None))


def plus(term: Regularizer, other: Regularizer) -> Regularizer | None:
    own = able(term, Composes)
    return None if own is None else own.plus(other)


def at_strength(regularizer: Regularizer, factor: float) -> Regularizer:
    """A point of its path: the multiple, except that `MCP` and `SCAD` keep their `gamma`."""
    own = able(regularizer, Composes)
    found = None if own is None else own.at_strength(factor)
    return factor * regularizer if found is None else found


def check(regularizer: Regularizer, w: Tensor) -> None:
    """Raise a ValueError if the regularizer does not fit a weight of this shape."""
    if (own := able(regularizer, Prepares)) is not None:
        own.check_shape(w)


def for_solving(regularizer: Regularizer, w: Tensor) -> Regularizer:
    own = able(regularizer, Prepares)
    return _or(None if own is None else own.for_solving(w), regularizer)


def prox_at(term: Regularizer, step: float | Tensor) -> Callable[[Tensor], Tensor]:
    """`prox` at one step, for a loop whose weights need no checks, casts or gradients."""
    if isinstance(term, HasShortcut) and is_builtin(type(term)):
        return term.prox_at(step)
    return lambda w: term.prox(w, step)


def entry_prox(term: Regularizer) -> EntryProx | None:
    """A prox that takes one step for each entry, for one loop; None if the term has none."""
    return term.entry_prox() if isinstance(term, HasShortcut) and is_builtin(type(term)) else None


def column_norms(term: Regularizer) -> tuple[Amount, Amount] | None:
    """λ and μ, if the term is Σ λ_j·‖W[:, j]‖₂ + (μ/2)·‖W‖²."""
    return term.column_norms() if isinstance(term, HasShortcut) and is_builtin(type(term)) else None


def row_dual_norms(term: Regularizer, g: Tensor) -> Tensor | None:
    """The dual norm of each row, `(n_outputs, 1)`, if the term is a norm that ties no outputs."""
    if isinstance(term, HasShortcut) and is_builtin(type(term)):
        return term.row_dual_norms(g)
    return None


def free_space(regularizer: Regularizer, w: Tensor) -> FreeSpace:
    if not terms(regularizer):
        return FreeSpace.on_every_feature(w)
    own = able(regularizer, HasFreeSpace)
    return FreeSpace() if own is None else own.free_space(w)


def free_cone(regularizer: Regularizer, w: Tensor) -> FreeSpace | None:
    """If it demands W ≥ 0, the free space that it would have without that demand."""
    own = able(regularizer, HasDomain)
    return None if own is None else own.free_cone(w)


def flat_space(members: Iterable[Regularizer], w: Tensor) -> FreeSpace:
    """The free space that a sum of these would have without the demand W ≥ 0."""
    spaces = (free_cone(member, w) or free_space(member, w) for member in members)
    return reduce(operator.and_, spaces)


def shared_cone(members: Sequence[Regularizer], w: Tensor) -> FreeSpace | None:
    """`free_cone` of a sum."""
    one_sided = any(free_cone(member, w) is not None for member in members)
    return flat_space(members, w) if one_sided else None


def feature_steps(term: Regularizer, steps: Tensor) -> Tensor:
    own = able(term, StepsPerFeature)
    return steps.amin() if own is None else own.feature_steps(steps)


def feature_scores(term: Regularizer, g: Tensor) -> Tensor | None:
    own = able(term, SelectsFeatures)
    return None if own is None else own.feature_scores(g)


def restrict(term: Regularizer, features: Tensor) -> Regularizer | None:
    own = able(term, SelectsFeatures)
    return None if own is None else own.on_features(features)


def strong_convexity(term: Regularizer) -> float:
    own = able(term, HasBounds)
    return 0.0 if own is None else own.strong_convexity()


def finite_conjugate(term: Regularizer) -> bool:
    own = able(term, HasBounds)
    return own is not None and own.finite_conjugate()


def majorize(regularizer: Regularizer, w: Tensor) -> Regularizer | None:
    own = able(regularizer, HasBounds)
    return None if own is None else own.majorize(w)


def kink(term: Regularizer) -> Regularizer:
    """The norm that the term equals to first order at 0, given that it has a `dual_norm`."""
    own = able(term, HasBounds)
    return _or(None if own is None else own.kink(), term)


def kinks(members: Iterable[Regularizer], w: Tensor) -> list[Regularizer]:
    """What a sum of these terms equals to first order at 0; nothing if none has a `dual_norm`."""
    norms, cones = [], []
    for term in members:
        if term.dual_norm(w) is not None:
            norms.append(kink(term))
        elif free_cone(term, w) is not None:
            cones.append(kink(term))
    return norms and norms + cones


def make_feasible(regularizer: Regularizer, w: Tensor) -> Tensor:
    if (own := able(regularizer, HasDomain)) is not None:
        return own.make_feasible(w)
    return torch.where(regularizer(w).isinf(), regularizer.prox(w, w.new_zeros(())), w)


def limits(regularizer: Regularizer) -> tuple[Limit, ...]:
    """The limits on features and rank, also those in a sum or on a part."""
    own = able(regularizer, HasDomain)
    return () if own is None else own.limits()


def with_limit(regularizer: Regularizer, limit: Limit, size: int | None) -> Regularizer:
    """The same regularizer with another size for one of its limits. None drops the limit."""
    own = able(regularizer, HasDomain)
    return _or(None if own is None else own.with_limit(limit, size), regularizer)


def max_features(regularizer: Regularizer) -> int | None:
    """k, if the regularizer is nothing but a limit of k features."""
    for limit in limits(regularizer):
        on_whole = limit.of == "features" and limit.part is None
        if on_whole and not terms(with_limit(regularizer, limit, None)):
            return limit.size
    return None


def arguments(regularizer: Regularizer) -> dict[str, Any] | None:
    """The constructor's arguments, if the regularizer tells them."""
    own = able(regularizer, Storable)
    return None if own is None else own.arguments()


def members(value: object) -> Iterator[Regularizer]:
    """A regularizer and all those within it, however deeply wrapped."""
    if isinstance(value, Regularizer):
        yield value
        value = vars(value) if is_builtin(type(value)) else None
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from members(each)


def is_all_builtin(value: object) -> bool:
    return all(is_builtin(type(each)) for each in members(value))


def _or(answer: Regularizer | None, default: Regularizer) -> Regularizer:
    return default if answer is None else answer
