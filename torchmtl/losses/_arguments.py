"""Reading, showing and storing the arguments of the built-in losses."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

from torchmtl._frames import column_names
from torchmtl._storable import Storable

MOST_SHOWN = 6

T = TypeVar("T", bound=type)


class StoredByFields(Storable):
    """A dataclass whose fields are its constructor's arguments."""

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in _given(self)}


def read_weights(given: Any, name: str, one_for: str) -> float | tuple[float, ...]:
    """A number, or any kind of vector as a tuple: a loss is a value, with no device."""
    values = given.tolist() if hasattr(given, "tolist") else given
    single = isinstance(values, Real)
    listed = [values] if single else values
    is_vector = hasattr(listed, "__len__") and not isinstance(listed, str | Mapping)
    is_vector &= column_names(listed) is None  # A frame would give its columns' names.
    if not (is_vector and len(listed)) or any(getattr(w, "ndim", 0) for w in listed):
        raise TypeError(f"{name} is {given!r}; give a sequence with a number for each {one_for}.")
    try:
        weights = tuple(map(float, listed))
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {given!r}; give a number for each {one_for}.") from None
    for position, weight in enumerate(weights):
        if not 0 <= weight < math.inf:
            found = f"is {weight}" if single else f"holds {weight} for {one_for} {position}"
            raise ValueError(f"{name} {found}; give finite weights of 0 or more.")
    return weights[0] if single else weights


def short_repr(loss: Any) -> str:
    """A dataclass's repr without the keywords that were left out, and with long vectors cut."""
    shown = []
    for field in _given(loss):
        value = getattr(loss, field.name)
        text = repr(value)
        if isinstance(value, tuple) and len(value) > MOST_SHOWN:
            text = f"{repr(value[:MOST_SHOWN])[:-1]} and {len(value) - MOST_SHOWN} more)"
        shown.append(f"{field.name}={text}")
    return f"{type(loss).__qualname__}({', '.join(shown)})"


def _given(loss: Any) -> list[dataclasses.Field[Any]]:
    """The fields, but for keywords that are at their defaults."""
    fields = (field for field in dataclasses.fields(loss) if field.init)
    return [f for f in fields if not (f.kw_only and getattr(loss, f.name) == f.default)]


# A user's subclass may weigh its labels in its own way, under the very names of these keywords.


def is_inherited(loss: Any, name: str, base: Any) -> bool:
    """Whether this field is the one that `base` declares."""
    return loss.__dataclass_fields__[name] is base.__dataclass_fields__[name]


def open_to_subclasses(cls: T) -> T:
    """Let a plain subclass of a frozen dataclass assign to the names of its fields."""
    frozen: Any = cls.__setattr__

    def assign(self: Any, name: str, value: Any) -> None:
        (frozen if type(self) is cls else object.__setattr__)(self, name, value)

    cls.__setattr__ = assign  # type: ignore[assignment]
    return cls
