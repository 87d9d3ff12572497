"""Armijo's backtracking line search."""

from collections.abc import Callable
from typing import TypeVar

Trial = TypeVar("Trial")

# A step must deliver this share of the decrease that the linear model predicts.
SUFFICIENT_DECREASE = 1e-4


def backtrack(
    evaluate: Callable[[float], tuple[Trial, float]],
    value: float,
    slope: float,
    *,
    shrink: float = 0.5,
    trials: int = 60,
) -> tuple[Trial, float] | None:
    """The first trial that lowers the function enough, with its length; None if there is none.

    Args:
        evaluate: Gives the point at a step length, and the function's value there.
        value: The value at length 0, plus any allowance for rounding.
        slope: The derivative at length 0, which is at most 0.
        shrink: The length's factor after each failure. The first length is 1.
        trials: The most lengths to try.
    """
    for length in (shrink**count for count in range(trials)):
        trial, found = evaluate(length)
        if found < value + SUFFICIENT_DECREASE * length * slope:
            return trial, length
    return None
