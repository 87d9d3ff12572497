"""The trace norm."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchmtl import prox
from torchmtl._numerics import eigh_psd
from torchmtl.prox import Amount, precise, singular_values, spectral_norm
from torchmtl.regularizers._arguments import per_strength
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

    def _value(self, w: Tensor) -> Tensor:
        return singular_values(w).sum() * self._strength(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.trace(w, step * self._strength(w))

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        return partial(_lower_singular_values, t=step * self.strength)

    def dual_norm(self, g: Tensor) -> Tensor:
        return per_strength(spectral_norm(self._read(g)), self.strength).to(g.dtype)


def _lower_singular_values(w: Tensor, t: Amount) -> Tensor:
    """`prox.trace`, which in float32 needs none of the tests that read back from an accelerator."""
    if (wide := precise(w)).dtype == w.dtype:
        return prox.trace(w, t)
    # The Gram matrix in float64 gives every singular value to within float32's rounding of `w`.
    wide = wide if len(w) <= w.shape[1] else wide.T
    gram = (wide @ wide.T).nan_to_num_(0, 0, 0)
    squares, left = eigh_psd(gram)
    left.mul_(gram.diagonal().sign()[:, None])  # A zero row stays exactly zero.
    kept = (1 - squares.rsqrt_().mul_(t)).nan_to_num_(1).clamp_min_(0)
    result = (left * kept) @ left.T @ wide
    return (result if len(w) <= w.shape[1] else result.T).to(w.dtype).contiguous()
