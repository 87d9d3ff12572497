"""The ℓ1,∞ norm."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, EntryProx, l1inf_by_entry
from torchmtl.regularizers._norm import BlockNorm, Nesting, Pattern


class L1Inf(BlockNorm):
    """`s·Σ_j max_t |W[t, j]|`: the tasks share features, and tend to weights of equal size.

    Args:
        strength: One number, or one for each feature. 0 leaves a feature unpenalised, and
            infinity excludes it.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.L1Inf(0.5)(torch.tensor([[3.0, 1.0], [-4.0, 2.0]]))
        tensor(3.)
    """

    def _sizes(self, w: Tensor) -> Tensor:
        return w.abs().amax(0)

    def _dual_sizes(self, g: Tensor) -> Tensor:
        return g.abs().sum(0)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.l1inf(w, step * self._strength(w))

    def entry_prox(self) -> EntryProx:
        return l1inf_by_entry(self.strength)

    def nesting(self) -> Nesting:
        return Nesting(30, needs=Pattern.COLUMNS, keeps=Pattern.SIGNS | Pattern.ORDER)
