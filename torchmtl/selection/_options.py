"""`solve`'s keywords, divided between reading the data and running a method."""

import inspect
from collections.abc import Mapping
from typing import Any

from torchmtl.solvers import DataTerm, read_term, solve

_KEYWORDS = [
    name for name in list(inspect.signature(solve).parameters)[3:] if name != "differentiable"
]
_OF_THE_DATA = inspect.signature(read_term).parameters


def read_problem(X: Any, y: Any, options: Mapping[str, Any]) -> tuple[DataTerm, dict[str, Any]]:
    """The data's term, and the keywords that are left for `run`."""
    if "differentiable" in options:
        raise TypeError("differentiable is for solve alone; call that for each regularizer.")
    if unknown := [name for name in options if name not in _KEYWORDS]:
        raise TypeError(
            f"{unknown[0]!r} is an unknown keyword. Those of solve are {', '.join(_KEYWORDS)}."
        )
    term = read_term(X, y, **{k: v for k, v in options.items() if k in _OF_THE_DATA})
    return term, {k: v for k, v in options.items() if k not in _OF_THE_DATA}
