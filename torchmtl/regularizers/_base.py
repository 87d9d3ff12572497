"""What every regularizer is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from torchmtl._opting import outdated_bases
from torchmtl.regularizers._arguments import read_number


class Regularizer(ABC):
    """A penalty R(W) on a weight of shape `(n_tasks, n_features)`.

    `a + b` puts two regularizers on the same weight, and `2 * a` is a multiple.

    A subclass needs only `__call__` and `prox` to work in sums, in the optimizer and in `solve`.
    With `conjugate` too, and `dual_norm` if it is a norm, a solve has a duality gap.
    Further bases, such as `SelectsFeatures` and `Storable`, give it further abilities.

    Attributes:
        convex: Set it to False in a subclass that is not convex.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> class NonNegativeL1(mtl.Regularizer):
        ...     def __call__(self, w):
        ...         return torch.where((w >= 0).all(), w.sum(), torch.inf)
        ...
        ...     def prox(self, w, step):
        ...         return (w - step).clamp_min(0)
        >>> (2 * NonNegativeL1() + mtl.Ridge(1.0)).prox(torch.tensor([[4.0, -4.0]]), 1.0)
        tensor([[1., 0.]])
    """

    convex: bool = True
    # The bases that were written for a value or a prox which a user's class has replaced.
    _outdated: ClassVar[tuple[type, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._outdated = outdated_bases(cls, "__call__", "prox", "_value", "_prox")

    @abstractmethod
    def __call__(self, w: Tensor) -> Tensor:
        """R(w), a scalar."""

    @abstractmethod
    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        """argmin_v ½‖v − w‖² + step·R(v)."""

    def conjugate(self, g: Tensor) -> Tensor | None:
        """R*(g) = sup_w ⟨g, w⟩ − R(w), or None if it is not known: then a solve has no gap.

        The caller has made `g` orthogonal to the null space and, unless the conjugate is
        finite, scaled it to `dual_norm(g) ≤ 1`, both up to rounding. So a norm returns 0.
        """
        return None

    def dual_norm(self, g: Tensor) -> Tensor | None:
        """The least m with g ∈ m·∂R(0), ignoring the null space. None if R has no kink at 0."""
        return None

    def __add__(self, other: Regularizer) -> Regularizer:
        from torchmtl.regularizers._sum import Sum  # It is a subclass, so it comes later.

        return Sum([self, other]) if isinstance(other, Regularizer) else NotImplemented

    def __radd__(self, other: int) -> Regularizer:
        """The built-in `sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float | Tensor) -> Regularizer:
        from torchmtl.regularizers._sum import multiply

        if isinstance(factor, Regularizer):
            return NotImplemented
        return multiply(self, read_number(factor, "the factor on a regularizer's strength"))

    def __rmul__(self, factor: float | Tensor) -> Regularizer:
        return self.__mul__(factor)
