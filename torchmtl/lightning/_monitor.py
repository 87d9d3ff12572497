"""A callback that logs the structure of every head."""

import math
from contextlib import suppress

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from torchmtl._rank import matrix_rank
from torchmtl._sharding import gather
from torchmtl.lightning._internals import averaged_module
from torchmtl.lightning._module import MultiTaskModule, report_unapplied
from torchmtl.lightning._other_callbacks import LateCallback, log_at_end
from torchmtl.nn import MultiTaskLinear


class StructureMonitor(LateCallback):
    """Log each head's penalty, features kept and rank after every epoch, and when training ends.

    It works with any LightningModule. For a head in the attribute `head`, the keys are
    `head/penalty`, `head/features` and `head/rank`, and for each part of a `Decomposed` weight
    `head/<part>/features` and `head/<part>/rank`. They describe the model that is kept: the average
    under `WeightAveraging`, and at the end the refit.

    Examples:
        >>> from torchmtl.lightning import StructureMonitor
        >>> callbacks = [StructureMonitor()]  # for Trainer(callbacks=callbacks)
    """

    lateness = 2

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        # A module that builds its layers in configure_model has none yet.
        if list(pl_module.children()) and not _heads(pl_module):
            raise ValueError(
                f"StructureMonitor found no MultiTaskLinear in {type(pl_module).__name__}; "
                "give the module such a head, or remove the callback."
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, MultiTaskModule):  # That one looks for itself.
            report_unapplied(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log_dict(_structure(averaged_module(trainer) or pl_module), sync_dist=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        log_at_end(trainer, _structure(pl_module))
        self.note_weights(pl_module)


@torch.no_grad()
def _structure(module: nn.Module) -> dict[str, float]:
    values = {}
    for name, head in _heads(module).items():
        penalties = head.regularized_parameters().items()
        values[f"{name}/penalty"] = float(sum(penalty(gather(w)) for w, penalty in penalties))
        values |= {f"{name}/features": float(gather(head.support).sum()), f"{name}/rank": math.nan}
        with suppress(ValueError):  # A weight that has diverged has no rank.
            values[f"{name}/rank"] = float(head.rank)
        for part, matrix in head.parts.items():
            key, whole = f"{name}/{part}", gather(matrix)
            values[f"{key}/features"] = float(whole.any(0).sum())
            diverged = not whole.isfinite().all()
            values[f"{key}/rank"] = math.nan if diverged else float(matrix_rank(matrix))
    return values


def _heads(module: nn.Module) -> dict[str, MultiTaskLinear]:
    modules = module.named_modules()
    return {name: head for name, head in modules if isinstance(head, MultiTaskLinear)}
