"""How well a fit found the true features."""

from typing import Any

from torch import Tensor
from torchmetrics.classification import BinaryF1Score

from torchmtl.data import read_numbers


class SupportF1(BinaryF1Score):
    """The F1 score of the selected features against the true ones; 1 if both sets are empty.

    `preds` and `target` are each a weight `(n_tasks, n_features)` or a support `(n_features,)`.
    A feature counts as selected if any task's weight on it is not exactly 0.

    Args:
        **options: Those of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> from torchmtl.metrics import SupportF1
        >>> weight = torch.tensor([[0.3, 0.0, 0.0], [0.0, -2.0, 0.0]])
        >>> SupportF1()(weight, torch.tensor([True, False, True]))
        tensor(0.5000)
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(zero_division=1, **options)

    def update(self, preds: Any, target: Any) -> None:
        """Add one fit."""
        found, true = self._support(preds, "preds"), self._support(target, "target")
        if len(found) != len(true):
            raise ValueError(
                f"preds has {len(found)} features, but target has {len(true)}; give weights of "
                "the shape (n_tasks, n_features), or supports."
            )
        super().update(found.long(), true.long())

    def _support(self, values: Any, name: str) -> Tensor:
        weight = read_numbers(values, name, self.device)
        if weight.ndim not in (1, 2):
            raise ValueError(
                f"{name} has the shape {tuple(weight.shape)}; give a weight (n_tasks, n_features) "
                "or a support (n_features,)."
            )
        if weight.isnan().any():
            raise ValueError(f"{name} holds NaN; give finite weights.")
        return weight.reshape(-1, weight.shape[-1]).any(0)
