"""The capped ℓ1,ℓ1 penalty."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount
from torchmtl.regularizers._arguments import cast, current, read_number
from torchmtl.regularizers._builtin import Weighted
from torchmtl.regularizers._folded import FoldedConcave
from torchmtl.regularizers._l1 import L1


class CappedL1(Weighted, FoldedConcave):
    """`s·Σ_j min(‖W[:, j]‖₁, cap)`: a lasso that stops shrinking a feature once it is large.

    It is not convex, so a solve finds a stationary point and has no gap.

    Args:
        strength: One number.
        cap: The ℓ1 norm beyond which a feature costs no more.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.CappedL1(1.0, cap=2.0)(torch.tensor([[5.0, 0.5], [5.0, -0.5]]))
        tensor(3.)
    """

    _fields = ("strength", "cap")
    _precedence = 3
    _norm = L1(1.0)
    cap: float | Tensor

    def __init__(self, strength: float | Tensor, cap: float | Tensor) -> None:
        super().__init__(strength)
        self._set(cap=read_number(cap, "cap"))
        if current(self.cap) == 0:
            raise ValueError("cap is 0, which would leave no penalty; give a positive number.")

    def _value(self, w: Tensor) -> Tensor:
        return w.abs().sum(0).clamp_max(cast(self.cap, w)).sum() * self._strength(w)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.capped_l1(w, step * self._strength(w), self.cap)

    def _slopes(self, w: Tensor) -> Tensor:
        return (w.abs().sum(0) < cast(self.cap, w)).to(w.dtype) * self._strength(w)
