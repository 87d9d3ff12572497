"""How our callbacks get along with the Trainer and its other callbacks."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ModelPruning, WeightAveraging
from torch import nn
from torch.nn.utils import parametrize, prune


class LateCallback(Callback):
    """Runs after the callbacks that may change the weights, and before those that save them."""

    _lateness = 1

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        def place(callback: Callback) -> float:
            return (
                math.inf if isinstance(callback, Checkpoint) else getattr(callback, "_lateness", 0)
            )

        # A new list, since the Trainer is going through the present one.
        run: Any = trainer
        run.callbacks = sorted(run.callbacks, key=place)


def averaged_module(trainer: Any) -> Any:
    """The copy that `WeightAveraging` validates, saves and keeps in place of the module."""
    averages = (c._average_model for c in trainer.callbacks if isinstance(c, WeightAveraging))
    return next((average.module for average in averages if average is not None), None)


def check_unmasked(trainer: Any, head: nn.Module, during_training: bool) -> None:
    """Refuse a head that will be under a mask at a solve, whose result it could then not take."""
    layers, pruners = set(head.modules()), []
    for callback in trainer.callbacks:
        if isinstance(callback, ModelPruning):
            pruners += [callback] * any(own in layers for own, _ in callback._parameters_to_prune)
    lifted = not during_training and any(pruner._make_pruning_permanent for pruner in pruners)
    if ((pruners or prune.is_pruned(head)) and not lifted) or parametrize.is_parametrized(head):
        raise ValueError(
            "ExactRefit cannot write its solution into a pruned or reparametrised head. Leave the "
            "head to its regularizer, and give ModelPruning the backbone's layers as "
            "parameters_to_prune."
        )


def forget_scores(trainer: Trainer) -> None:
    """Let the next score beat all so far, for the best checkpoint and for early stopping."""
    for saver in trainer.checkpoint_callbacks:
        if isinstance(saver, ModelCheckpoint):
            for path, score in saver.best_k_models.items():
                saver.best_k_models[path] = _worst(score, saver.mode)
    for stopper in trainer.early_stopping_callbacks:
        stopper.best_score, stopper.wait_count = _worst(stopper.best_score, stopper.mode), 0


def _worst(score: torch.Tensor, mode: str) -> torch.Tensor:
    return torch.full_like(score, math.inf if mode == "min" else -math.inf, dtype=torch.float32)


def log_at_end(trainer: Trainer, values: dict[str, float]) -> None:
    """`LightningModule.log` is closed once training has ended."""
    trainer.callback_metrics.update({key: torch.tensor(value) for key, value in values.items()})
    for logger in trainer.loggers:
        logger.log_metrics(values, step=trainer.global_step)
        logger.save()
