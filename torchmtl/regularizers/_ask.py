"""Questions to any regularizer. Its ability answers if it has one, and else a safe default."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Concatenate, ParamSpec, TypeVar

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

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class HasShortcut:
    """What only a built-in term answers: its prox without checks, and its special forms."""

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError

    def entry_prox(self) -> EntryProx | None:
        return None

    def column_norms(self) -> tuple[Amount, Amount] | None:
        return None

    def row_dual_norms(self, g: Tensor) -> Tensor | None:
        """Each row's dual norm, if the norm is a sum over rows. No solver needs it."""
        return None

    def _ridge_form(self) -> tuple[Amount, Amount | None] | None:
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


def _question(
    ability: Callable[..., Ability], default: Callable[Concatenate[Ability, Arguments], Answer]
) -> Callable[Concatenate[Regularizer, Arguments], Answer]:
    """An ability's method for any regularizer. Without the ability, that method's default holds."""
    name = default.__name__

    def answer(regularizer: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        if (own := _able(regularizer, ability)) is None:
            return default(regularizer, *args, **kwargs)
        return getattr(own, name)(*args, **kwargs)

    return answer


parts = _question(Composes, Composes.named_parts)
precedence = _question(Composes, Composes.precedence)
check = _question(Prepares, Prepares.check_shape)
feature_scores = _question(SelectsFeatures, SelectsFeatures.feature_scores)
strong_convexity = _question(HasBounds, HasBounds.strong_convexity)
finite_conjugate = _question(HasBounds, HasBounds.finite_conjugate)
majorize = _question(HasBounds, HasBounds.majorize)
free_cone = _question(HasDomain, HasDomain.free_cone)
limits = _question(HasDomain, HasDomain.limits)

# The functions below complete these answers.
_closed_terms = _question(Composes, Composes.closed_terms)
_structure = _question(Composes, Composes.structure)
_times = _question(Composes, Composes.times)
_plus = _question(Composes, Composes.plus)
_at_strength = _question(Composes, Composes.at_strength)
_for_solving = _question(Prepares, Prepares.for_solving)
_on_features = _question(SelectsFeatures, SelectsFeatures.on_features)
_kink = _question(HasBounds, HasBounds.kink)
_with_limit = _question(HasDomain, HasDomain.with_limit)


def terms(regularizer: Regularizer) -> tuple[Regularizer, ...]:
    """The fewest regularizers with closed-form proxes that sum to this one.

    Those that are identically 0 are left out, and one that gives exact zeros comes last. The
    questions about steps, features and bounds are for these terms only.
    """
    found = None if isinstance(regularizer, Subclassed) else _closed_terms(regularizer)
    return tuple(map(_as_term, (regularizer,) if found is None else found))


def structure(regularizer: Regularizer) -> frozenset[Structure]:
    """What its proxes make exact, also in a sum or on a part."""
    if named := parts(regularizer).values():
        return frozenset().union(*map(structure, named))
    return frozenset().union(*map(_structure, terms(regularizer)))


def plus(term: Regularizer, other: Regularizer) -> Regularizer | None:
    both = _plus(term, other)
    return None if both is None else _as_term(both)


def times(regularizer: Regularizer, factor: Amount) -> Regularizer | None:
    # A subclass's own multiple would no longer be hidden.
    return None if isinstance(regularizer, Subclassed) else _times(regularizer, factor)


def at_strength(regularizer: Regularizer, factor: float) -> Regularizer:
    """A point of its path: the multiple, except that `MCP` and `SCAD` keep their `gamma`."""
    return _at_strength(regularizer, factor) or factor * regularizer


def for_solving(regularizer: Regularizer, w: Tensor) -> Regularizer:
    """The regularizer with its tensors like `w`."""
    if isinstance(regularizer, Subclassed):
        regularizer.check_prox(w)
        return Subclassed(for_solving(regularizer.given, w))
    return _for_solving(regularizer, w) or regularizer


def prox_at(term: Regularizer, step: float | Tensor) -> Callable[[Tensor], Tensor]:
    """`prox` at one step, for a loop whose weights need no checks, casts or gradients."""
    return term.prox_at(step) if isinstance(term, HasShortcut) else lambda w: term.prox(w, step)


def entry_prox(term: Regularizer) -> EntryProx | None:
    """A prox that takes one step for each entry, for one loop; None if the term has none."""
    return term.entry_prox() if isinstance(term, HasShortcut) else None


def column_norms(term: Regularizer) -> tuple[Amount, Amount] | None:
    """λ and μ, if the term is Σ λ_j·‖W[:, j]‖₂ + (μ/2)·‖W‖²."""
    return term.column_norms() if isinstance(term, HasShortcut) else None


def ridge(term: Regularizer) -> tuple[Amount, Amount | None] | None:
    """The strength and the centre, if the term is a ridge with no infinite strength."""
    return term._ridge_form() if isinstance(term, HasShortcut) else None


def free_space(regularizer: Regularizer, w: Tensor) -> FreeSpace:
    if not terms(regularizer):
        return FreeSpace.on_every_feature(w)
    own = _able(regularizer, HasFreeSpace)
    return FreeSpace() if own is None else own.free_space(w)


def unsigned_free_space(members: Iterable[Regularizer], w: Tensor) -> FreeSpace:
    """The null space that a sum of these would have without the demand W ≥ 0."""
    spaces = (free_cone(member, w) or free_space(member, w) for member in members)
    return reduce(operator.and_, spaces)


def shared_cone(members: Sequence[Regularizer], w: Tensor) -> FreeSpace | None:
    """`free_cone` of a sum."""
    one_sided = any(free_cone(member, w) is not None for member in members)
    return unsigned_free_space(members, w) if one_sided else None


def feature_steps(term: Regularizer, steps: Tensor) -> Tensor:
    own = _able(term, StepsPerFeature)
    return steps.amin() if own is None else own.feature_steps(steps)


def restrict(term: Regularizer, features: Tensor) -> Regularizer | None:
    found = _on_features(term, features)
    return None if found is None else _as_term(found)


def kink(term: Regularizer) -> Regularizer:
    """The norm that the term equals to first order at 0, given that it has a `dual_norm`."""
    return _kink(term) or term


def kinks(members: Iterable[Regularizer], w: Tensor) -> list[Regularizer]:
    """What a sum of these terms equals to first order at 0; nothing if none has a `dual_norm`."""
    norms, cones = [], []
    for term in members:
        if term.dual_norm(w) is not None:
            norms.append(kink(term))
        elif free_cone(term, w) is not None:
            cones.append(kink(term))
    return norms + cones if norms else []


def make_feasible(regularizer: Regularizer, w: Tensor) -> Tensor:
    if (own := _able(regularizer, HasDomain)) is not None:
        return own.make_feasible(w)
    return torch.where(regularizer(w).isinf(), regularizer.prox(w, w.new_zeros(())), w)


def with_limit(regularizer: Regularizer, limit: Limit, size: int | None) -> Regularizer:
    """The same regularizer with another size for one of its limits. None drops the limit."""
    return _with_limit(regularizer, limit, size) or regularizer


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
