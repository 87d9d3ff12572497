"""`ReduceLROnPlateau` steps when there is a new score, and not by the Trainer's clock.

By that clock it would miss its score, or count one several times, between two validations.
"""

import math
import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

# A scheduler with this frequency is never stepped by the Trainer.
NEVER = sys.maxsize


def follow_scores(trainer: Any, config: dict[str, Any]) -> None:
    """Take the stepping of this scheduler over from the Trainer."""
    config["frequency"] = NEVER
    if not any(isinstance(callback, PlateauSteps) for callback in trainer.callbacks):
        trainer.callbacks = [PlateauSteps(), *trainer.callbacks]


class PlateauSteps(Callback):
    """Steps after each validation, or under the interval `"epoch"` after an epoch's last."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            left = trainer.num_training_batches - trainer.fit_loop.batch_idx - 1
            _step(trainer, last=math.isinf(left) or left < (trainer.val_check_batch or math.inf))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation or trainer.val_dataloaders == []:
            _step(trainer, last=True, without_validation=True)


def _step(trainer: Trainer, *, last: bool, without_validation: bool = False) -> None:
    for config in trainer.lr_scheduler_configs:
        if config.frequency != NEVER or (config.interval == "epoch" and not last):
            continue
        key, scores = config.monitor, trainer.callback_metrics
        if without_validation and key == "val/loss":
            key = "train/loss"
        if key is None or key not in scores:
            raise ValueError(f"The scheduler's monitor is {key!r}; choose among {list(scores)}.")
        trainer.lightning_module.lr_scheduler_step(config.scheduler, scores[key])
