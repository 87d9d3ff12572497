"""The order of our callbacks among the Trainer's others, and what they change in those."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
    WeightAveraging,
)
from torch import nn
from torch.nn.utils import parametrize, prune

from torchmtl._warnings import warn
from torchmtl.lightning._internals import pruned_layers

CHANGE_WEIGHTS = (WeightAveraging, StochasticWeightAveraging, ModelPruning)


class LateCallback(Callback):
    """Runs after Lightning's callbacks that change the weights, which it moves ahead of itself.

    The others keep their side of it, since one that is listed after it may count on its result.
    """

    lateness = 1
    _described: list[int] | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        run: Any = trainer
        place = run.callbacks.index(self)
        before, after = run.callbacks[:place], run.callbacks[place + 1 :]
        ahead = sorted((each for each in after if _lateness(each) < self.lateness), key=_lateness)
        # A new list, since the Trainer is going through the present one.
        run.callbacks = [*before, *ahead, self, *(each for each in after if each not in ahead)]

    def note_weights(self, pl_module: nn.Module) -> None:
        """Remember the weights that this callback's result describes."""
        self._described = fingerprint(pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        described, self._described = self._described, None
        if described is not None and described != fingerprint(pl_module):
            name = type(self).__name__
            warn(
                f"The weights were changed after {name} had ended, so its result is not that of "
                f"the model which is kept. List {name} after the callback that changes them.",
                UserWarning,
            )


def _lateness(callback: Callback) -> float:
    if isinstance(callback, LateCallback):
        return callback.lateness
    return 0 if isinstance(callback, CHANGE_WEIGHTS) else math.inf


def fingerprint(module: nn.Module) -> list[int]:
    """Checksums of this rank's weights, which are the same on every device."""
    shards = (getattr(weight, "to_local", weight.detach)() for weight in module.parameters())
    flat = (shard.detach().flatten().contiguous().view(torch.uint8) for shard in shards)
    # A sum copies its bytes to int64 first, so it takes a few at a time.
    return [int(sum(chunk.sum() for chunk in each.split(2**20))) for each in flat]


def check_unmasked(trainer: Any, head: nn.Module, during_training: bool) -> None:
    """Refuse a head that will be under a mask at a solve, whose result it could then not take."""
    layers = set(head.modules())
    removed = [removes for layer, removes in pruned_layers(trainer).items() if layer in layers]
    lifted = not during_training and any(removed)
    if ((removed or prune.is_pruned(head)) and not lifted) or parametrize.is_parametrized(head):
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
