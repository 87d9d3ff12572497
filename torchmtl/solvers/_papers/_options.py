"""Checks of the methods' options."""

import math
import numbers
from collections.abc import Sequence


def check_number(
    name: str, value: object, *, above: float = 0, at_most: float = math.inf, optional: bool = False
) -> None:
    if value is None and optional:
        return
    if not (isinstance(value, numbers.Real) and above < float(value) <= at_most) or math.isinf(
        value
    ):
        upper = "" if at_most == math.inf else f" and at most {at_most}"
        raise ValueError(
            f"{name} must be a finite number above {above}{upper}"
            f"{', or None' if optional else ''}, not {value!r}."
        )


def check_count(name: str, value: object) -> None:
    if not (isinstance(value, numbers.Integral) and int(value) >= 1):
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")
