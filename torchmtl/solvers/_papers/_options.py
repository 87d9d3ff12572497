"""The methods' options: dataclass fields that say which values they take."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from torchmtl.solvers._method import Method


@dataclass(frozen=True, kw_only=True)
class CheckedMethod(Method):
    """A method that checks the options made by `number`, `count` and `choice`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in fields(self):
            value, rule = getattr(self, option.name), option.metadata
            if "allows" in rule and not rule["allows"](value):
                raise ValueError(f"{option.name} must be {rule['wanted']}, not {value!r}.")


def number(default: float | None, *, above: float = 0, at_most: float = math.inf) -> Any:
    """It takes None too, if that is the default."""

    def allows(value: Any) -> bool:
        if not isinstance(value, numbers.Real):
            return value is None and default is None
        return above < float(value) <= at_most and math.isfinite(value)

    upper = "" if at_most == math.inf else f" and at most {at_most}"
    optional = ", or None" if default is None else ""
    return _option(default, allows, f"a finite number above {above}{upper}{optional}")


def count(default: int) -> Any:
    return _option(
        default, lambda n: isinstance(n, numbers.Integral) and int(n) >= 1, "a positive integer"
    )


def choice(default: object, among: tuple[object, ...]) -> Any:
    return _option(default, among.__contains__, f"one of {', '.join(map(repr, among))}")


def _option(default: object, allows: Callable[[Any], bool], wanted: str) -> Any:
    return field(default=default, metadata={"allows": allows, "wanted": wanted})
