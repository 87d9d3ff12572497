"""The ready LightningModule."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
import torch.distributed as dist
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torchmetrics import Metric

from torchmtl.data import Ranks
from torchmtl.lightning._batch import Batch, as_rows, join_batches, read_batch
from torchmtl.lightning._scores import check_metrics, score_tasks
from torchmtl.lightning._stored import restore_head, restore_loss, store
from torchmtl.losses import Loss
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss, one_for_each, resolve_losses
from torchmtl.optim import ProximalOptimizer


class MultiTaskModule(LightningModule):
    """Train `head(backbone(x))` on `MultiTaskLoss` plus the head's regularizer.

    A batch is `(x, y)`, `(x, y, task)`, or a dict with the keys `"x"`, `"y"` and optionally
    `"task"` and `"sample_weight"`. It logs `train/loss` and, over all rows of an epoch, `val/loss`,
    `val/<metric>/<task>` and the mean over the tasks `val/<metric>`; the same under `test/`.

    A checkpoint holds plain data only. `load_from_checkpoint(path, backbone=...)` rebuilds the head
    and the loss; the optimizer, the scheduler and the metrics are those that it is given. A run of
    LightningCLI needs the path alone.

    Args:
        backbone: Maps `x` to the head's features: a module, a list of layers, or None for none.
        head: The head, with its regularizer.
        loss: As in `MultiTaskLoss`.
        reduction: As in `MultiTaskLoss`.
        optimizer: Makes the inner optimizer from the parameters.
        scheduler: Makes a scheduler from the optimizer. `ReduceLROnPlateau` follows `val/loss`.
        scheduler_interval: Whether the scheduler steps after each epoch or each optimizer step.
        metrics: Single-task torchmetrics by name, for all tasks; or a dict of task → such a dict.
            Each sees one task's labelled rows, as probabilities and class ids for a classification
            loss. By default a task has `auroc`, `accuracy` or `nmse`, as suits its loss.
        rule: As in `ProximalOptimizer`.
        horizon: As in `ProximalOptimizer`.
        every: As in `ProximalOptimizer`.
        warmup: As in `ProximalOptimizer`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> from torchmtl.lightning import MultiTaskModule
        >>> head = mtl.MultiTaskLinear(16, 3, regularizer=mtl.L21(0.1))
        >>> module = MultiTaskModule([torch.nn.Linear(4, 16), torch.nn.ReLU()], head, "logistic")
        >>> module(torch.zeros(5, 4)).shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        backbone: nn.Module | list[nn.Module] | None,
        head: MultiTaskLinear,
        loss: str | Loss | list[str | Loss] | dict[Any, str | Loss] = "squared",
        reduction: str = "task_mean",
        *,
        optimizer: Callable[[Iterable], Optimizer] = torch.optim.AdamW,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
        metrics: dict[str, Metric] | dict[Any, dict[str, Metric]] | None = None,
        rule: Literal["exact", "plain"] = "exact",
        horizon: float | None = None,
        every: int = 1,
        warmup: int | Callable[[int], float] = 0,
    ) -> None:
        super().__init__()
        objects = ["backbone", "head", "loss", "optimizer", "scheduler", "metrics"]
        self.save_hyperparameters(ignore=objects + ["warmup"] * callable(warmup))
        if "_instantiator" in self.hparams:  # LightningCLI has every argument as plain data.
            self.save_hyperparameters()

        if isinstance(backbone, list | None):
            backbone = nn.Sequential(*backbone or ())
        self.backbone = backbone
        self.head = restore_head(head, backbone)
        losses = resolve_losses(restore_loss(loss))
        if isinstance(self.head.tasks, dict) and not isinstance(losses, Loss):
            names = list(self.head.tasks)  # Ids count the tasks in the head's order.
            losses = dict(zip(names, one_for_each(losses, names), strict=True))
        self.criterion = MultiTaskLoss(losses, reduction)

        if not callable(optimizer) or not (scheduler is None or callable(scheduler)):
            raise TypeError(
                f"optimizer and scheduler are of type {type(optimizer).__name__} and "
                f"{type(scheduler).__name__}; give what makes them, such as "
                "functools.partial(torch.optim.Adam, lr=0.01)."
            )
        if metrics is not None:
            check_metrics(metrics, self.head.tasks)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._scheduler_interval, self._metrics = scheduler_interval, metrics
        self._options: Any = {"rule": rule, "horizon": horizon, "every": every, "warmup": warmup}
        self._scored: dict[int, list[Batch]] = defaultdict(list)

    def forward(self, x: Any, task: Any = None) -> Any:
        """The head's scores."""
        return self.head(self.backbone(x), task)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, y, task, sample_weight = read_batch(batch)
        features = self.backbone(x)
        loss = self.criterion(self.head(features, task), y, task, sample_weight)
        self.log(
            "train/loss",
            loss,
            prog_bar=True,
            on_step=False,
            on_epoch=True,
            sync_dist=True,
            batch_size=len(features),
        )
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep_scores(read_batch(batch), dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep_scores(read_batch(batch), dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        batch = read_batch(batch)
        return self(batch.x, batch.task)

    def on_validation_epoch_start(self) -> None:
        self._scored.clear()  # An interrupted epoch leaves its scores behind.

    def on_test_epoch_start(self) -> None:
        self._scored.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> Any:
        inner = self._make_optimizer(self.parameters())
        optimizer = ProximalOptimizer(inner, self, **self._options)
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        config: dict[str, Any] = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            config["monitor"] = "val/loss"
        return {"optimizer": optimizer, "lr_scheduler": config}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "_instantiator" not in self.hparams:
            stored = store(self.backbone, self.head, self.criterion.loss)
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **stored}

    def _keep_scores(self, batch: Batch, loader: int) -> None:
        features = self.backbone(batch.x)
        scored = batch._replace(x=self.head(features, batch.task))
        scored = as_rows(scored, tuple(features.shape[:-1]))
        self._scored[loader].append(move_data_to_device(scored, "cpu"))

    def _log_scores(self, stage: str) -> None:
        """Neither a mean over each task's labels nor an AUC is a mean over the batches."""
        ranks = Ranks(dist.group.WORLD if self.trainer.world_size > 1 else None)
        shares = ranks.gather({loader: join_batches(own) for loader, own in self._scored.items()})
        self._scored.clear()
        loaders = sorted(set().union(*shares))
        for loader in loaders:
            scored = join_batches([share[loader] for share in shares if loader in share])
            values: Mapping[str, Tensor] = {
                "loss": self.criterion(*scored),
                **score_tasks(scored, self.head.tasks, self.criterion.loss, self._metrics),
            }
            suffix = f"/dataloader_idx_{loader}" if len(loaders) > 1 else ""
            logged = {f"{stage}/{key}{suffix}": float(value) for key, value in values.items()}
            self.log_dict(logged, sync_dist=True)
