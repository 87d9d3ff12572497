"""A limit on the rank."""

from typing import ClassVar

import torch
from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, singular_values, whole_number
from torchmtl.regularizers._constraint import Counted, indicator


class MaxRank(Counted):
    """The constraint `rank(W) ≤ r`: the tasks share `r` combinations of the features.

    It shrinks nothing, and is not convex. With the squared loss and shared rows it is reduced-rank
    regression, which `solve` does in closed form. Otherwise a solve finds a local optimum.

    Args:
        r: The rank.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.MaxRank(1).prox(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 1.0)
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    _fields = ("r",)
    _counts: ClassVar = {"rank": "r"}
    _precedence = 6
    _structure = frozenset({"low_rank"})
    r: int

    def __init__(self, r: int) -> None:
        self._set(r=whole_number(r, "r", 0))

    def _value(self, w: Tensor) -> Tensor:
        values = singular_values(w.detach())
        # A solve holds its float32 result in float64, and that rounding adds no factor.
        eps = max(torch.finfo(w.dtype).eps, torch.finfo(torch.float32).eps)
        return indicator(w, (values[self.r :] > 2 * eps * values.norm()).any())

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.max_rank(w, self.r)
