"""A limit on the number of features, and the constraint to one fixed choice of them."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmtl.prox import Amount, EntryProx, largest, whole_number
from torchmtl.regularizers._abilities import HasFreeSpace
from torchmtl.regularizers._builtin import Separable
from torchmtl.regularizers._constraint import Constraint, Counted, indicator
from torchmtl.regularizers._free_space import FreeSpace


class MaxFeatures(Counted):
    """The constraint that at most `k` columns of W are not 0. It shrinks nothing.

    It is not convex, so a solve finds a good set of features but has no gap. The prox is the
    projection. With both `k` and `per_output` that is a hard problem, and the prox is greedy.

    Args:
        k: The number of features; None beside `per_output` for any number.
        per_output: The number of features in each row of W.
        keep: Columns that are always in, and count toward neither number.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.MaxFeatures(2).prox(torch.tensor([[1.0, -3.0, 2.0]]), 1.0)
        tensor([[ 0., -3.,  2.]])
        >>> w = torch.tensor([[1.0, 3.0, 2.0], [1.0, 2.0, 3.0]])
        >>> mtl.MaxFeatures(None, per_output=1, keep=[0]).prox(w, 1.0)
        tensor([[1., 3., 0.],
                [1., 0., 3.]])
    """

    _fields = ("k", "per_output", "keep")
    _counts: ClassVar = {"features": "k", "per_output": "per_output"}
    _precedence = 7
    _ignores_signs = True
    k: int | None
    per_output: int | None = None
    keep: tuple[int, ...] = ()

    def __init__(
        self, k: int | None, per_output: int | None = None, keep: Iterable[int] = ()
    ) -> None:
        keep = keep.tolist() if hasattr(keep, "tolist") else keep
        if isinstance(keep, str) or not isinstance(keep, Iterable):
            raise TypeError(f"keep is {keep!r}; give a list of column numbers, such as [0, 3].")
        self._set(
            k=None if k is None and per_output is not None else whole_number(k, "k", 0),  # type: ignore[arg-type]
            per_output=None if per_output is None else whole_number(per_output, "per_output", 0),
            keep=tuple(sorted({whole_number(column, "a column in keep", 0) for column in keep})),
        )

    def arguments(self) -> dict[str, Any]:
        """Defaults are left out, so that a plain limit is stored and shown as its one number."""
        given = super().arguments().items()
        return {name: value for name, value in given if name == "k" or value not in (None, ())}

    def check_shape(self, w: Tensor) -> None:
        if self.keep and self.keep[-1] >= w.shape[1]:
            raise ValueError(
                f"keep holds the column {self.keep[-1]}, but the weight has {w.shape[1]} features."
            )

    def on_features(self, features: Tensor) -> "MaxFeatures":
        if not self.keep:
            return self
        kept = torch.isin(features, features.new_tensor(self.keep))
        return self._replace(keep=tuple(kept.nonzero()[:, 0].tolist()))

    def kept_mask(self, w: Tensor) -> Tensor:
        """`keep` as a mask over the columns of `w`."""
        mask = w.new_zeros(w.shape[1], dtype=torch.bool)
        if self.keep:
            mask.index_fill_(0, w.new_tensor(self.keep, dtype=torch.long), True)
        return mask

    def _value(self, w: Tensor) -> Tensor:
        used = (w != 0) > self.kept_mask(w) if self.keep else w != 0
        outside = used.any(0).sum() > (w.shape[1] if self.k is None else self.k)
        if self.per_output is not None:
            outside = outside | (used.sum(1) > self.per_output).any()
        return indicator(w, outside)

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        kept = self.kept_mask(w)
        squares = w.detach().square().masked_fill_(kept, 0)
        if self.per_output is None:
            return w * (largest(squares.sum(0), self.k) | kept)
        columns = largest((squares * largest(squares, self.per_output)).sum(0), self.k)
        return w * (largest(squares * columns, self.per_output) & columns | kept)


class Support(Constraint, Separable, HasFreeSpace):
    """The convex constraint that W is 0 outside a boolean mask of its shape."""

    _fields = ("mask",)
    _precedence = 7
    _ignores_signs = True
    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        self._set(mask=mask)

    def _value(self, w: Tensor) -> Tensor:
        return indicator(w, ((w != 0) > self.mask).any())

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        return w * self.mask

    def entry_prox(self) -> EntryProx:
        return lambda linear, metric: linear / metric * self.mask

    def conjugate(self, g: Tensor) -> Tensor:
        return g.new_zeros(())

    def free_space(self, w: Tensor) -> FreeSpace:
        return FreeSpace.on_every_feature(w).narrowed(self.mask)

    def on_features(self, features: Tensor) -> "Support":
        return Support(self.mask[:, features])
