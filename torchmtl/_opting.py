"""How a class opts into an ability: by naming it among its bases."""

from collections.abc import Callable
from typing import TypeVar, cast

Ability = TypeVar("Ability")


def is_builtin(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.startswith("torchmtl.")


def opts_in(kind: type, ability: type) -> bool:
    """Whether the class is built in, or it or a user's base of it names the ability as a base."""
    foreign = (base for base in kind.__mro__ if not is_builtin(base))
    return is_builtin(kind) or any(ability in base.__bases__ for base in foreign)


def able(value: object, ability: Callable[..., Ability]) -> Ability | None:
    """The value as an object with this ability, or None.

    A subclass of a built-in that does not name the ability may use the same names for its own
    purposes. So the built-in answers for it, past its methods and attributes.
    """
    kinds = type(value).__mro__
    if ability not in kinds:
        return None
    if is_builtin(kinds[0]) or opts_in(kinds[0], ability):
        return cast(Ability, value)
    first = next(index for index, kind in enumerate(kinds) if is_builtin(kind))
    return cast(Ability, super(kinds[first - 1], value))
