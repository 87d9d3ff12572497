"""What `torch.load` may rebuild with `weights_only=True`, which is its default.

These classes only hold data, or check it in their constructors. A user's class is not among them:
`torch.serialization.add_safe_globals` admits it.
"""

import torch

from torchmtl._moved import MOVED
from torchmtl._opting import is_builtin
from torchmtl._storable import STORABLE
from torchmtl.regularizers import Regularizer
from torchmtl.selection import CrossValidation, Path
from torchmtl.solvers import Record, Sharing, Solution


def allow_results() -> None:
    """Admit the results and the built-in regularizers, under their former paths too."""
    regularizers = [
        kind for kind in STORABLE.values() if issubclass(kind, Regularizer) and is_builtin(kind)
    ]
    kinds = [Solution, Record, Sharing, Path, CrossValidation, *regularizers]
    former = [
        (kind, f"{module}.{kind.__name__}")
        for module, homes in MOVED.items()
        for kind in kinds
        if kind.__module__.startswith(homes)
    ]
    torch.serialization.add_safe_globals([*kinds, *former])
