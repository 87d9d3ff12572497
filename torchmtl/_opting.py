"""What the package may assume of a user's class.

A class opts into an ability by naming it among its bases. A class that replaces a function, by
overriding its value, loses whatever it inherits that was written for the old one.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

Ability = TypeVar("Ability")
T = TypeVar("T")


def is_builtin(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.startswith("torchmtl.")


def opts_in(kind: type, ability: type) -> bool:
    """Whether the class is built in, or it or a user's base of it names the ability as a base."""
    foreign = (base for base in kind.__mro__ if not is_builtin(base))
    return is_builtin(kind) or any(ability in base.__bases__ for base in foreign)


def able(
    value: object, ability: Callable[..., Ability], outdated: Iterable[type] = ()
) -> Ability | None:
    """The value as an object with this ability; None if it has that from `outdated` bases alone.

    A subclass of a built-in that does not name the ability may use the same names for its own
    purposes. So the built-in answers for it, past its methods and attributes.
    """
    kinds = type(value).__mro__
    if ability not in kinds:
        return None
    if ability in outdated and all(ability not in k.__bases__ or k in outdated for k in kinds):
        return None
    if opts_in(kinds[0], ability):
        return cast(Ability, value)
    first = next(index for index, kind in enumerate(kinds) if is_builtin(kind))
    return cast(Ability, super(kinds[first - 1], value))


def outdated_bases(kind: type, *methods: str) -> tuple[type, ...]:
    """The bases whose version of one of these methods a user's class replaces, with their bases."""
    found: list[type] = []
    for position, own in enumerate(kind.__mro__):
        for name in () if is_builtin(own) else vars(own).keys() & methods:
            for base in kind.__mro__[position + 1 :]:
                old = getattr(base, name) if name in dir(base) else None
                if old is not None and not getattr(old, "__isabstractmethod__", False):
                    found += base.__mro__
    return tuple(dict.fromkeys(found))


def owner_of(value: object, method: str) -> type:
    """The class from which the value has this method."""
    return next(kind for kind in type(value).__mro__ if method in vars(kind))


def as_builtin(value: T) -> T:
    """An instance of a subclass that overrides nothing, as one of the built-in class itself."""
    kinds = type(value).__mro__
    base = next(filter(is_builtin, kinds))
    if base is kinds[0] or inspect.isabstract(base):
        return value
    added = [kind for kind in kinds if kind not in base.__mro__]
    names = {name for kind in added for name in vars(kind)} - {"_abc_impl", "_outdated"}
    names = {name for name in names if name == "__call__" or not name.startswith("__")}
    if (
        any(map(is_builtin, added))
        or any(hasattr(base, name) or name in vars(value) for name in names)
        or any(callable(getattr(base, name, None)) for name in vars(value))
    ):
        return value
    plain: T = object.__new__(base)
    vars(plain).update(vars(value))
    return plain
