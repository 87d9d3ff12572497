"""A limit on the number of features."""

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, whole_number
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._constraint import Constraint, indicator


class MaxFeatures(Constraint):
    """The constraint that at most `k` columns of W are not 0. It shrinks nothing.

    It is not convex, so a solve finds a good set of features but has no gap.

    Args:
        k: The number of features.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.MaxFeatures(2).prox(torch.tensor([[1.0, -3.0, 2.0]]), 1.0)
        tensor([[ 0., -3.,  2.]])
    """

    convex = False
    _fields = ("k",)
    _precedence = 6
    k: int

    def __init__(self, k: int) -> None:
        self._set(k=whole_number(k, "k", 0))

    def _value(self, w: Tensor) -> Tensor:
        return indicator(w, (w != 0).any(0).sum() > self.k)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.max_features(w, self.k)

    @property
    def _max_features(self) -> int:
        return self.k

    def _make_feasible(self, w: Tensor) -> Tensor:
        return prox.max_features(w, self.k)

    def _plus(self, other: Regularizer) -> Regularizer | None:
        return MaxFeatures(min(self.k, other.k)) if type(other) is MaxFeatures else None
