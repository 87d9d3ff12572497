"""The lasso."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, EntryProx, l1_by_entry
from torchmtl.regularizers._arguments import per_strength
from torchmtl.regularizers._norm import BlockNorm, Nesting, Pattern


class L1(BlockNorm):
    """`s·Σ|W|`: each task selects its own features.

    Args:
        strength: One number, or one for each feature. 0 leaves a feature unpenalised, and
            infinity excludes it.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L1(0.5).prox(torch.tensor([[3.0, -0.5]]), 2.0)
        tensor([[2., 0.]])
    """

    _precedence = 3

    def _sizes(self, w: Tensor) -> Tensor:
        return w.abs().sum(0)

    def _dual_sizes(self, g: Tensor) -> Tensor:
        return g.abs().amax(0)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.l1(w, step * self._strength(w))

    def entry_prox(self) -> EntryProx:
        return l1_by_entry(self.strength)

    def row_dual_norms(self, g: Tensor) -> Tensor:
        return per_strength(g.abs(), self.strength).amax(1, keepdim=True).to(g.dtype)

    def nesting(self) -> Nesting:
        return Nesting(20, needs=Pattern.SIGNS, keeps=Pattern.SIGNS | Pattern.ORDER)
