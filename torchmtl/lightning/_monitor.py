"""A callback that logs the structure of every head."""

import math

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torchmtl._sharding import gather
from torchmtl.nn import MultiTaskLinear


class StructureMonitor(Callback):
    """Log each head's penalty, features kept and rank at the end of every training epoch.

    It works with any LightningModule. For a head in the attribute `head`, the keys are
    `head/penalty`, `head/features` and `head/rank`, and for each part of a `Decomposed` weight
    `head/<part>/features` and `head/<part>/rank`.

    Examples:
        >>> from torchmtl.lightning import StructureMonitor
        >>> callbacks = [StructureMonitor()]  # for Trainer(callbacks=callbacks)
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A module that builds its layers in configure_model has none yet.
        if list(pl_module.children()) and not _heads(pl_module):
            raise ValueError(
                f"StructureMonitor found no MultiTaskLinear in {type(pl_module).__name__}; "
                "give the module such a head, or remove the callback."
            )

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        values = {}
        for name, head in _heads(pl_module).items():
            penalties = head.regularized_parameters().items()
            values[f"{name}/penalty"] = float(sum(penalty(gather(w)) for w, penalty in penalties))
            parts = {f"{name}/{part}": matrix for part, matrix in head.parts.items()}
            for key, matrix in {name: head.weight, **parts}.items():
                whole = gather(matrix)
                values[f"{key}/features"] = float(whole.any(0).sum())
                values[f"{key}/rank"] = _rank(whole, torch.finfo(matrix.dtype).eps)
        pl_module.log_dict(values, sync_dist=True)


def _heads(module: LightningModule) -> dict[str, MultiTaskLinear]:
    return {
        name: head for name, head in module.named_modules() if isinstance(head, MultiTaskLinear)
    }


def _rank(matrix: Tensor, stored_eps: float) -> float:
    """The number of singular values that the rounding of the stored weights cannot explain."""
    if not matrix.isfinite().all():
        return math.nan
    noise = max(stored_eps, max(matrix.shape) * torch.finfo(matrix.dtype).eps)
    return float(torch.linalg.matrix_rank(matrix, rtol=noise))
