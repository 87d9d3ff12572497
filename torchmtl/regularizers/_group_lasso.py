"""The group lasso over sets of features."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmtl._constants import placed
from torchmtl.prox import Amount, group_squares, root, shrink_groups
from torchmtl.regularizers._base import Regularizer
from torchmtl.regularizers._norm import BlockNorm, Nesting, Pattern


class GroupLasso(BlockNorm):
    """`s·Σ_g ‖W[:, groups == g]‖_F`: a group of features is used by all tasks or by none.

    Args:
        strength: One number, or one for each group in the order of the sorted labels. 0 leaves a
            group unpenalised, and infinity excludes it. Nothing corrects for the groups' sizes.
        groups: `(n_features,)` integer labels.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.GroupLasso(1.0, groups=[0, 0, 1]).prox(torch.tensor([[3.0, 4.0, 1.0]]), 2.5)
        tensor([[1.5000, 2.0000, 0.0000]])
    """

    _fields = ("strength", "groups")
    _blocks = "groups"
    groups: Tensor
    # The groups numbered from 0.
    _ids: Tensor
    _n_groups: int

    def __init__(
        self, strength: float | Sequence[float] | Tensor, groups: Sequence[int] | Tensor
    ) -> None:
        super().__init__(strength)
        labels = _read_labels(groups)
        distinct, ids = labels.unique(return_inverse=True)
        self._set(groups=labels, _ids=ids, _n_groups=len(distinct))
        super().check_shape(labels)

    def _sizes(self, w: Tensor) -> Tensor:
        return root(group_squares(w, placed(self._ids, w), self._n_groups))

    def _prox(self, w: Tensor, step: Amount) -> Tensor:
        if isinstance(step, Tensor) and step.ndim:
            step = self._least_in_group(step)
        return shrink_groups(w, step * self._strength(w), placed(self._ids, w), self._n_groups)

    def nesting(self) -> Nesting:
        return Nesting(60, needs=Pattern.ALL, keeps=Pattern.UP_TO_SCALE)

    def _count_blocks(self, w: Tensor) -> int:
        return self._n_groups

    def _spread(self, values: Tensor) -> Tensor:
        return values[placed(self._ids, values)]

    def check_shape(self, w: Tensor) -> None:
        if len(self.groups) != w.shape[1]:
            raise ValueError(
                f"groups has {len(self.groups)} labels, but the weight has {w.shape[1]} features; "
                "give one for each."
            )

    def feature_steps(self, steps: Tensor) -> Tensor:
        return self._spread(self._least_in_group(steps)) if steps.ndim else steps

    def _least_in_group(self, steps: Tensor) -> Tensor:
        ids = self._ids.to(steps.device)
        least = steps.new_zeros(self._n_groups)
        return least.scatter_reduce(0, ids, steps, "amin", include_self=False)

    def on_features(self, features: Tensor) -> Regularizer:
        groups, ids = (each.to(features.device)[features] for each in (self.groups, self._ids))
        return self._replace(groups=groups, _ids=ids)


def _read_labels(groups: Sequence[int] | Tensor) -> Tensor:
    advice = "give a flat list with an integer label for each feature"
    try:
        labels = torch.tensor(
            groups.tolist() if hasattr(groups, "tolist") else groups, device="cpu"
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"groups is {groups!r}; {advice}.") from error
    if labels.ndim != 1 or labels.is_floating_point():
        raise ValueError(
            f"groups has shape {tuple(labels.shape)} and dtype {labels.dtype}; {advice}."
        )
    return labels.long()
