"""The package's warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import torch

_PACKAGE = str(Path(__file__).parent) + os.sep
# torch.no_grad and its like put a frame of this file around the function that they decorate.
_DECORATORS = torch.no_grad()(lambda: None).__code__.co_filename
_SUBSTITUTE: ContextVar[tuple[type, type[Warning]] | None] = ContextVar("substitute", default=None)


class ConvergenceWarning(UserWarning):
    """A solve ended before it reached its tolerance.

    Examples:
        >>> import warnings, torchmtl as mtl
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", mtl.ConvergenceWarning)  # treat it as a failure
    """


class DataWarning(UserWarning):
    """The data leave part of the answer undetermined, as a task without labels does.

    Examples:
        >>> import warnings, torchmtl as mtl
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", mtl.DataWarning)
    """


class GridWarning(UserWarning):
    """Cross-validation's best value is at the edge of the grid, so a better one may lie beyond.

    Examples:
        >>> import warnings, torchmtl as mtl
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", mtl.GridWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, which is the one that the user can change."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, _DECORATORS)):
        frame, level = frame.f_back, level + 1
    if (substitute := _SUBSTITUTE.get()) is not None and category is substitute[0]:
        category = substitute[1]
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def issued_as(category: type[Warning], substitute: type[Warning]) -> Iterator[None]:
    """Within this block and thread, `warn` gives one category in place of another."""
    token = _SUBSTITUTE.set((category, substitute))
    try:
        yield
    finally:
        _SUBSTITUTE.reset(token)
