"""The ℓ2,1 norm, over features or over tasks."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from torchmtl import prox
from torchmtl.prox import Amount, EntryProx, l21_by_entry, root, summed_axis
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._free_space import FreeSpace
from torchmtl.regularizers._norm import BlockNorm, Nesting, Pattern


class L21(BlockNorm):
    """`s·Σ_j ‖W[:, j]‖₂`: a feature is used by all tasks or by none.

    Args:
        strength: One number, or one for each feature (for each row of the weight, over tasks).
            0 leaves it unpenalised, and infinity excludes it.
        over: `"tasks"` sums the norms of the rows instead, so that whole tasks become 0.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> w = torch.tensor([[3.0, 0.0], [4.0, 1.0]])
        >>> mtl.L21(0.5)(w)
        tensor(3.)
        >>> mtl.L21(0.5).prox(w, 5.0)
        tensor([[1.5000, 0.0000],
                [2.0000, 0.0000]])
    """

    _fields = ("strength", "over")
    over: Literal["features", "tasks"]
    _axis: int

    def __init__(
        self,
        strength: float | Sequence[float] | Tensor,
        over: Literal["features", "tasks"] = "features",
    ) -> None:
        super().__init__(strength)
        self._set(over=over, _axis=summed_axis(over))
        if self._axis:
            self._set(_blocks="tasks", _separable=False, _precedence=2)

    def __repr__(self) -> str:
        return super().__repr__().replace(", over='features'", "")

    def _sizes(self, w: Tensor) -> Tensor:
        return root(w.square().sum(self._axis))

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return prox.l21(w, step * self._strength(w), self.over)

    def entry_prox(self) -> EntryProx | None:
        return None if self._axis else l21_by_entry(self.strength)

    def column_norms(self) -> tuple[Amount, Amount] | None:
        return None if self._axis or self._excludes else (self.strength, 0.0)

    def nesting(self) -> Nesting:
        if self._axis:
            return Nesting(70, needs=Pattern.ALL, keeps=Pattern.SIGNS)
        return Nesting(50, needs=Pattern.COLUMNS, keeps=Pattern.UP_TO_SCALE)

    def feature_steps(self, steps: Tensor) -> Tensor:
        return steps.amin() if self._axis else steps

    def _spread(self, values: Tensor) -> Tensor:
        return values[:, None] if self._axis else values

    def _count_blocks(self, w: Tensor) -> int:
        return w.shape[1 - self._axis]

    def free_space(self, w: Tensor) -> FreeSpace:
        if not self._axis or not isinstance(self.strength, Tensor):
            return super().free_space(w)
        return FreeSpace.of_tasks(w, self._unpenalised(w))

    def feature_scores(self, g: Tensor) -> Tensor | None:
        return None if self._axis else super().feature_scores(g)

    def on_features(self, features: Tensor) -> Regularizer:
        return self if self._axis else super().on_features(features)
