"""Checks of a head's arguments."""

from numbers import Integral
from typing import Any

from torch import nn

from torchmtl.regularizers import Regularizer, ask


def is_none(regularizer: Regularizer) -> bool:
    return not ask.parts(regularizer) and not ask.terms(regularizer)


def read_count(value: Any, name: str, alternative: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; give a positive integer{alternative}.")
    return int(value)


def part_names(regularizer: Regularizer | None) -> tuple[str, ...]:
    if regularizer is None:
        return ()
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer is {regularizer!r}; give one such as L21(0.1), or None.")
    return tuple(ask.parts(regularizer))


def check_part_names(names: tuple[str, ...]) -> None:
    for name in names:
        if "." in name or hasattr(nn.ParameterDict(), name):
            raise ValueError(
                f"regularizer has a part named {name!r}, which torch does not take as the name of "
                "a parameter; choose another."
            )
