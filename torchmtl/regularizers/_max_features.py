"""A limit on the number of features."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, whole_number
from torchmtl.regularizers._constraint import Counted, indicator
from torchmtl.regularizers._nesting import IgnoresSigns


class MaxFeatures(Counted, IgnoresSigns):
    """The constraint that at most `k` columns of W are not 0. It shrinks nothing.

    It is not convex, so a solve finds a good set of features but has no gap.

    Args:
        k: The number of features.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.MaxFeatures(2).prox(torch.tensor([[1.0, -3.0, 2.0]]), 1.0)
        tensor([[ 0., -3.,  2.]])
    """

    _fields = ("k",)
    _counts = "features"
    _precedence = 7
    k: int

    def __init__(self, k: int) -> None:
        self._set(k=whole_number(k, "k", 0))

    def _value(self, w: Tensor) -> Tensor:
        return indicator(w, (w != 0).any(0).sum() > self.k)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.max_features(w, self.k)
