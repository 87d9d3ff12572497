"""The trace norm."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, singular_values, spectral_norm
from torchmtl.regularizers._arguments import per_strength, read_number
from torchmtl.regularizers._builtin import Weighted
from torchmtl.regularizers._norm import Norm


class Trace(Weighted, Norm):
    """`s·Σ σ_i(W)`: the tasks share a few combinations of the features, so W has low rank.

    Args:
        strength: One number.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = mtl.Trace(1.0).prox(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 2.0)
        >>> torch.linalg.matrix_rank(w)
        tensor(1)
    """

    _structure = frozenset({"low_rank"})

    def __init__(self, strength: float | Tensor) -> None:
        self._set_strength(read_number(strength, "strength"))

    def _value(self, w: Tensor) -> Tensor:
        return singular_values(w).sum() * self._strength(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.trace(w, step * self._strength(w))

    def dual_norm(self, g: Tensor) -> Tensor:
        return per_strength(spectral_norm(self._read(g)), self.strength).to(g.dtype)
