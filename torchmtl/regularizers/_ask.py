"""Questions to any regularizer. Its ability answers if it has one, and else a safe default."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchmtl._opting import Ability, able, as_builtin, is_builtin, outdated_bases, owner_of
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
    """What only a built-in term answers: its prox without checks, and its special forms."""

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError

    def entry_prox(self) -> EntryProx | None:
        return None

    def column_norms(self) -> tuple[Amount, Amount] | None:
        return None

    def row_dual_norms(self, g: Tensor) -> Tensor | None:
        return None


class Subclassed(Regularizer):
    """A term from a user's subclass. It hides the bases, so that no closed form mistakes it.

    A conjugate or a dual norm that was written for a value since replaced is left out.
    """

    def __init__(self, given: Regularizer) -> None:
        self.given, self.convex = given, given.convex
        self._replaced = set(outdated_bases(type(given), "__call__", "_value")) - {Regularizer}

    def __call__(self, w: Tensor) -> Tensor:
        return self.given(w)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        return self.given.prox(w, step)

    def conjugate(self, g: Tensor) -> Tensor | None:
        # A conjugate holds only within the dual ball.
        return self.given.conjugate(g) if self._holds("conjugate", "dual_norm") else None

    def dual_norm(self, g: Tensor) -> Tensor | None:
        return self.given.dual_norm(g) if self._holds("dual_norm") else None

    def check_prox(self, like: Tensor) -> None:
        """Refuse a new value beside the built-in prox, which would minimise the old one."""
        if self._holds("prox") or not is_builtin(owner_of(self.given, "prox")):
            return
        base: Any = next(filter(is_builtin, type(self.given).__mro__))
        pattern = torch.arange(like.numel(), device=like.device).view_as(like).to(like).sin()
        for w in (size * pattern for size in (0.01, 1.0, 100.0)):
            if not torch.isclose(self(w).to(w), base.__call__(self.given, w)):
                raise TypeError(
                    f"{self!r} has a value of its own, but the prox of {base.__name__}. Define "
                    "prox for that value too."
                )

    def _holds(self, *methods: str) -> bool:
        return self._replaced.isdisjoint(owner_of(self.given, name) for name in methods)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subclassed) and self.given == other.given

    def __hash__(self) -> int:
        return hash(self.given)

    def __repr__(self) -> str:
        return repr(self.given)


class _Defaults(Composes, Prepares, HasBounds):
    """The answers of a regularizer without these abilities."""


_PLAIN = _Defaults()


def _as_term(term: Regularizer) -> Regularizer:
    """A subclass as the built-in itself if it overrides nothing, and otherwise hidden."""
    if is_builtin(type(term)) or is_builtin(type(term := as_builtin(term))):
        return term
    return Subclassed(term) if term._outdated or isinstance(term, HasShortcut) else term


def _able(regularizer: Regularizer, ability: Callable[..., Ability]) -> Ability | None:
    given = regularizer.given if isinstance(regularizer, Subclassed) else regularizer
    # Shapes and arguments outlive an override, and a null space can only lower a dual bound.
    lasts = ability in (Prepares, Storable, HasFreeSpace)
    return able(given, ability, () if lasts else given._outdated)


def _or(answer: Regularizer | None, default: Regularizer) -> Regularizer:
    return default if answer is None else answer


def parts(regularizer: Regularizer) -> Mapping[str, Regularizer]:
    """The regularizer of each named part of the weight; empty for an undivided weight."""
    return (_able(regularizer, Composes) or _PLAIN).named_parts()


def terms(regularizer: Regularizer) -> tuple[Regularizer, ...]:
    """The fewest regularizers with closed-form proxes that sum to this one.

    Those that are identically 0 are left out, and one that gives exact zeros comes last. The
    questions about steps, features and bounds are for these terms only.
    """
    found = (able(regularizer, Composes, regularizer._outdated) or _PLAIN).closed_terms()
    return tuple(map(_as_term, (regularizer,) if found is None else found))


def precedence(term: Regularizer) -> int:
    return (_able(term, Composes) or _PLAIN).precedence()


def structure(regularizer: Regularizer) -> frozenset[Structure]:
    """What its proxes make exact, also in a sum or on a part."""
    if named := parts(regularizer).values():
        return frozenset().union(*map(structure, named))
    owns = (_able(term, Composes) or _PLAIN for term in terms(regularizer))
    return frozenset().union(*(own.structure() for own in owns))


def plus(term: Regularizer, other: Regularizer) -> Regularizer | None:
    both = (_able(term, Composes) or _PLAIN).plus(other)
    return None if both is None else _as_term(both)


def at_strength(regularizer: Regularizer, factor: float) -> Regularizer:
    """A point of its path: the multiple, except that `MCP` and `SCAD` keep their `gamma`."""
    found = (_able(regularizer, Composes) or _PLAIN).at_strength(factor)
    return factor * regularizer if found is None else found


def check(regularizer: Regularizer, w: Tensor) -> None:
    """Raise a ValueError if the regularizer does not fit a weight of this shape."""
    (_able(regularizer, Prepares) or _PLAIN).check_shape(w)


def for_solving(regularizer: Regularizer, w: Tensor) -> Regularizer:
    """The regularizer with its tensors like `w`."""
    if isinstance(regularizer, Subclassed):
        regularizer.check_prox(w)
        return Subclassed(for_solving(regularizer.given, w))
    return _or((_able(regularizer, Prepares) or _PLAIN).for_solving(w), regularizer)


def prox_at(term: Regularizer, step: float | Tensor) -> Callable[[Tensor], Tensor]:
    """`prox` at one step, for a loop whose weights need no checks, casts or gradients."""
    return term.prox_at(step) if isinstance(term, HasShortcut) else lambda w: term.prox(w, step)


def entry_prox(term: Regularizer) -> EntryProx | None:
    """A prox that takes one step for each entry, for one loop; None if the term has none."""
    return term.entry_prox() if isinstance(term, HasShortcut) else None


def column_norms(term: Regularizer) -> tuple[Amount, Amount] | None:
    """λ and μ, if the term is Σ λ_j·‖W[:, j]‖₂ + (μ/2)·‖W‖²."""
    return term.column_norms() if isinstance(term, HasShortcut) else None


def row_dual_norms(term: Regularizer, g: Tensor) -> Tensor | None:
    """The dual norm of each row, `(n_outputs, 1)`, if the term is a norm that ties no outputs."""
    return term.row_dual_norms(g) if isinstance(term, HasShortcut) else None


def free_space(regularizer: Regularizer, w: Tensor) -> FreeSpace:
    if not terms(regularizer):
        return FreeSpace.on_every_feature(w)
    own = _able(regularizer, HasFreeSpace)
    return FreeSpace() if own is None else own.free_space(w)


def free_cone(regularizer: Regularizer, w: Tensor) -> FreeSpace | None:
    """If it demands W ≥ 0, the null space that it would have without that demand."""
    own = _able(regularizer, HasDomain)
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
    own = _able(term, StepsPerFeature)
    return steps.amin() if own is None else own.feature_steps(steps)


def feature_scores(term: Regularizer, g: Tensor) -> Tensor | None:
    own = _able(term, SelectsFeatures)
    return None if own is None else own.feature_scores(g)


def restrict(term: Regularizer, features: Tensor) -> Regularizer | None:
    own = _able(term, SelectsFeatures)
    found = None if own is None else own.on_features(features)
    return None if found is None else _as_term(found)


def strong_convexity(term: Regularizer) -> float:
    return (_able(term, HasBounds) or _PLAIN).strong_convexity()


def finite_conjugate(term: Regularizer) -> bool:
    return (_able(term, HasBounds) or _PLAIN).finite_conjugate()


def majorize(regularizer: Regularizer, w: Tensor) -> Regularizer | None:
    return (_able(regularizer, HasBounds) or _PLAIN).majorize(w)


def kink(term: Regularizer) -> Regularizer:
    """The norm that the term equals to first order at 0, given that it has a `dual_norm`."""
    return _or((_able(term, HasBounds) or _PLAIN).kink(), term)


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
    if (own := _able(regularizer, HasDomain)) is not None:
        return own.make_feasible(w)
    return torch.where(regularizer(w).isinf(), regularizer.prox(w, w.new_zeros(())), w)


def limits(regularizer: Regularizer) -> tuple[Limit, ...]:
    """The limits on features and rank, also those in a sum or on a part."""
    own = _able(regularizer, HasDomain)
    return () if own is None else own.limits()


def with_limit(regularizer: Regularizer, limit: Limit, size: int | None) -> Regularizer:
    """The same regularizer with another size for one of its limits. None drops the limit."""
    own = _able(regularizer, HasDomain)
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
    own = _able(regularizer, Storable)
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
    """Whether no regularizer in it is a user's."""
    return all(is_builtin(type(each)) for each in members(value))
